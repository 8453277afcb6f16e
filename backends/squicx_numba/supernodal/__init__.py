"""The supernodal Cholesky factor, its selected inverse, and panels of the whole inverse."""

from squicx_numba.supernodal.factor import Supernodes

__all__ = ["Supernodes"]
