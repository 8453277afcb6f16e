"""The JAX backend: jitted kernels for CPUs, GPUs and TPUs."""

from squicx_jax.backend import JaxBackend

__all__ = ["JaxBackend"]
