# Quasi-Newton steps on a sparse Cholesky factor, for a large component with a dense inverse.
name: factor
