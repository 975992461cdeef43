"""Signals that wrap, come late, saturate or round."""
