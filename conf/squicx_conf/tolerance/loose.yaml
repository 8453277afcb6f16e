# @package _global_
# kkt at most 1e-2.
tol: 1.0e-2
