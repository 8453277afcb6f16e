# @package _global_
# Block SQUIC Fig. 4: the time for a path of ten penalties as p grows.
study: squicx_experiments.papers.runtime
cases: [tridiagonal, clusters]
recipes:          # the path runs between `factors` times sqrt(log p)
  tridiagonal: {generator: tridiagonal, n: 500, factors: [0.095, 0.19]}
  clusters: {generator: clusters, n: 500, factors: [0.038, 0.114]}
  chain: {generator: chain, n: 100, factors: [0.14, 0.22]}            # HP-CONCORD's
  random: {generator: random_graph, n: 100, factors: [0.11, 0.17]}    # likewise
ps: [200, 600, 2000, 10000]
points: 10
solvers: [auto, block, scalar]   # also cold, column, concord, obs and cov
peers: [glasso]   # any of those of the study `peers`
python: []        # Pythons that have peers, searched before this one
rscript: []       # likewise, before the Rscript on the PATH
target: 1.0e-3    # the kkt that a peer must reach
max_seconds: 200  # for each path

sizes:
  smoke: {cases: [tridiagonal], ps: [60], points: 2, solvers: [auto, concord], peers: [sklearn]}
  paper:
    cases: [tridiagonal, clusters, chain, random]
    ps: [100, 200, 400, 800, 1600, 3200, 6400, 10000]
    solvers: [auto, cold, block, scalar, concord, obs, cov]
    peers: [glassoFast, huge, glasso, skggm, gglasso, sklearn, skglm]
    max_seconds: 1800
