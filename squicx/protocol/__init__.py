"""The calls that a backend provides, one module for each family of kernels."""
