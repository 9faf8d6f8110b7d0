"""Study files: reading, running and starting them."""
