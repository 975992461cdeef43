"""What can be told of a plant without a log."""
