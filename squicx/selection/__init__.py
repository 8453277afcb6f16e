"""Paths of penalties, criteria that choose among them, and resampling."""
