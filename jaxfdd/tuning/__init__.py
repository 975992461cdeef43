"""Fitting a plant to healthy logs, and time constants to simulated faults."""
