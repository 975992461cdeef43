"""A live watch, as the command and Python share it: from rows to changes, with its saved state and its messages."""
