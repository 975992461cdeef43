"""What logs have shown of a plant, apart from its declaration."""
