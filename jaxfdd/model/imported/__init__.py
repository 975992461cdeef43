"""Nonlinear models from other tools, with a file for each tool. `from_system` is the way in."""
