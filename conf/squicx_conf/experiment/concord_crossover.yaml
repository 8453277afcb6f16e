# @package _global_
# When HP-CONCORD's Cov becomes cheaper than Obs.
study: squicx_experiments.papers.concord_crossover
method: concord
missing: raise
p: 2000
sample_sizes: [50, 100, 200, 400, 800, 1600]
random_degree: 12

sizes:
  smoke: {p: 120, sample_sizes: [20, 200], random_degree: 4}
  paper:
    p: 40000
    sample_sizes: [100, 200, 400, 800, 1600, 3200, 6400, 12800]
    random_degree: 60
