"""Plants that are made from another plant, or from matrices."""
