"""A plant's data and its equations, below everything that acts on them."""
