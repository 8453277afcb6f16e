"""The thesis' tests of the decomposition and of its evaluation."""
