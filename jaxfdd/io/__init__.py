"""Reading and writing files, and laying results out for people."""
