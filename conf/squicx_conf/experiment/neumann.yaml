# @package _global_
# Thesis Fig. 8.1: how the Neumann series converges and fills in.
study: squicx_experiments.papers.neumann
cases: [arrowhead, clu1k, surface]
alphas: {arrowhead: 0.85, clu100: 0.12, clu1k: 0.12, surface: 0.95}   # add any workload
arrowhead_p: 100000
drops: [1.0e-12, 1.0e-3]
max_seconds: 300

sizes:
  smoke: {cases: [clu100]}
  paper:
    cases: [arrowhead, clu4k, surface]
    alphas: {clu4k: 0.13}
    max_seconds: 3600
