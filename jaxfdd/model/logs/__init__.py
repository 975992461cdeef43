"""A log in memory, and its dates."""
