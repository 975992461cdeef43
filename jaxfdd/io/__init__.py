"""Reading logs and streams; stored tunings and plants; exported C."""
