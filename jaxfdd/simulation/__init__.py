"""Scenarios, injected faults and controllers, and the simulation of a plant under them."""
