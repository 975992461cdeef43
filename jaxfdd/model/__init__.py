"""Plants, faults, controllers, scenarios, simulation and the in-memory log."""
