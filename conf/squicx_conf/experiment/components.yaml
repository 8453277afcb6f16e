# @package _global_
# Block SQUIC Fig. 6: block against scalar, by phase, over the tolerance.
study: squicx_experiments.papers.components
workloads: [chain20k, clu4k]
tols: [1.0e-2, 1.0e-4, 1.0e-6]
published: true   # both as the paper has them, without our additions
repeats: 1
max_seconds: 200  # for each fit

sizes:
  smoke: {workloads: [clu100], tols: [1.0e-4]}
  paper:
    workloads: [tri100k, chain20k, clu4k, clu100k]
    tols: [1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6]
    max_seconds: 7200
