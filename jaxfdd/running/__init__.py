"""The block interface, the scan driver, and batches over tiles, cores and devices."""
