"""The JAX backend, and the graphical lasso as a differentiable JAX function."""

from squicx_jax.backend import JaxBackend
from squicx_jax.differentiable import glasso

__all__ = ["JaxBackend", "glasso"]
