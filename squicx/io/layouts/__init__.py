"""Recognisers of the ways in which programs lay a table out. `known` lists them."""
