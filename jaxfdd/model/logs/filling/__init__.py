"""Values that a historian has filled in between the real readings."""
