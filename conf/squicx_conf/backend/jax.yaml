# The same kernels in JAX.
name: jax
