# @package _global_
# kkt at most 1e-4.
tol: 1.0e-4
