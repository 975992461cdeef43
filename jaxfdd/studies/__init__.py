"""Studies over many runs or whole logs: campaigns and tuning."""
