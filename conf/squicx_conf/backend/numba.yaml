# Threaded kernels for the CPU.
name: numba
