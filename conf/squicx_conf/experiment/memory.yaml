# @package _global_
# Block SQUIC Fig. 8: memory over the course of a fit.
study: squicx_experiments.papers.memory
workloads: [tri100k, clu4k]
solvers: [block, scalar, auto]
published: true   # the two SQUICs as the paper has them, without our additions
standardize: false
max_seconds: 300

sizes:
  smoke: {workloads: [clu100], solvers: [block]}
  paper: {workloads: [tri100k, clu10k, clu100k], max_seconds: 7200}
