"""From a log or a live stream to events, with their smoothed onsets and sizes."""
