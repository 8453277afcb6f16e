# @package _global_
# The default joint fit against separate fits, on planted graphs and on noise.
study: squicx_experiments.benchmarks.joint_recovery

families: [chain, random, hubs, modules]
lacking: [0.1, 0.5]  # the share of the common graph's edges that each group lacks
noise: [gaussian, counts, heavy_tails, half_missing, autocorrelated]
groups: 3
p: 60
n: 100               # in each group
draws: 3

sizes:
  smoke: {families: [chain], lacking: [0.1], noise: [], groups: 2, p: 5, n: 40, draws: 1}
  paper: {p: 200, draws: 10}
