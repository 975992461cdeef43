"""The forms in which users give numbers, names and times."""
