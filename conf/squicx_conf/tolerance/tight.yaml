# @package _global_
# kkt at most 1e-8.
tol: 1.0e-8
