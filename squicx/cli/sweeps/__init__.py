"""Sweeps: many jobs, in turn or through one of Hydra's plugins, and what they add up to."""
