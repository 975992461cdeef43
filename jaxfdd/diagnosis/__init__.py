"""From a log to events, and the other ways to diagnose, check and forecast."""
