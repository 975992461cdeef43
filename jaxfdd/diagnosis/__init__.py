"""From innovations to events: signatures, thresholds and the monitor."""
