"""Threads, limits, timings and progress: what every long computation shares."""
