"""Forecasts of the outputs, and of the time until a limit is crossed."""
