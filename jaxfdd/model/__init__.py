"""Plants and their faults: augmentation, linearisation, and the in-memory log."""
