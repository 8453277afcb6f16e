# @package _global_
# Block SQUIC Fig. 5: the F-score of the recovered graph against the penalty.
study: squicx_experiments.papers.recovery
cases: [tridiagonal, clusters, thesis_tridiagonal, thesis_random]
recipes:
  tridiagonal: {generator: tridiagonal, p: 1000, n: 500, penalties: [0.16, 0.52]}
  clusters: {generator: clusters, p: 1000, n: 500, penalties: [0.08, 0.26]}
  thesis_tridiagonal: {generator: tridiagonal, p: 1024, n: 125, penalties: [0.25, 0.52]}
  thesis_random: {generator: unstructured, p: 1024, n: 100, penalties: [0.24, 0.42]}
solvers: [auto, block, concord]   # also column, scalar, obs and cov
points: 10

sizes:
  smoke:
    cases: [tridiagonal, clusters]
    recipes: {tridiagonal: {p: 100}, clusters: {p: 100}}
    points: 4
  paper: {solvers: [auto, block, scalar, concord], points: 19}
