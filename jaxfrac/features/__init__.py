"""What a problem may have beyond plain equations. Each file or folder here is one `Feature`."""
