"""Banks of filters, one for each hypothesis about the faults."""
