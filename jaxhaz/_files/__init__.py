"""Reading data from files, and saving results."""
