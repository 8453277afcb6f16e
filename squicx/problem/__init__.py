"""Checked data and penalties: the one place that refuses input."""
