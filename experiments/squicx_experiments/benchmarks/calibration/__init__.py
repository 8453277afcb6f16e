"""Whether the networks are right: on noise, on known graphs and on real data."""
