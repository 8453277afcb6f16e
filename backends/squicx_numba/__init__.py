"""The numba backend: threaded kernels for the CPU."""

from squicx_numba.backend import NumbaBackend

__all__ = ["NumbaBackend"]
