# Jitted kernels for any device that JAX supports. Keys: device, precision, compilation_cache.
name: jax
