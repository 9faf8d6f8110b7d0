"""Where a system rests: Newton's method from many starts, within its conservation laws."""
