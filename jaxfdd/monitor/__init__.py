"""The monitor: a test for a change, a mixture of hypotheses about it, and the decision."""
