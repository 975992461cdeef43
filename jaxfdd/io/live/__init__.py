"""What a live stream needs beyond the rules for files: its timeline, its repeats and its saved state."""
