"""The kinds of change, with a file for each. `kind.py` has their interface, and `catalogue.py` lists them."""
