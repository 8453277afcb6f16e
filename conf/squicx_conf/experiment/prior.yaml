# @package _global_
# Thesis Fig. 8.8: a prior graph with false edges, as a matrix penalty.
study: squicx_experiments.papers.prior
cases: [tridiagonal, random]
recipes:          # `penalties` and `points` are for the baseline without a prior
  tridiagonal: {generator: tridiagonal, p: 1024, n: 125, penalties: [0.25, 0.52]}
  random: {generator: unstructured, p: 1024, n: 100, penalties: [0.24, 0.42]}
points: 10
alpha: 0.95       # the penalty outside the prior
etas: [0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7]   # the penalty inside it
noises: [0, 2, 10]   # false entries for each true one

sizes:
  smoke:
    cases: [random]
    recipes: {random: {p: 100}}
    points: 4
    etas: [0.01, 0.2, 0.9]
    noises: [0, 2]
  paper:
    points: 28
    etas: [0.001, 0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
