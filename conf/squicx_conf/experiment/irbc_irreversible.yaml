# @package _global_
# The business cycle model with irreversible investment, whose policy has kinks.
study: squicx_experiments.papers.irbc.study
irreversible: true
dimension: 8              # twice the number of countries
order: 2
level: 10
surplus_tol: 5.0e-3       # a grid point with a smaller surplus is not refined
component_tol: 1.0e-4     # a less important interaction is dropped
tol: 1.0e-5               # the largest change in a sweep that counts as converged
samples: 10000            # periods of the path on which errors are measured
box_samples: 2000

sizes:
  smoke: {dimension: 4, level: 4, samples: 200, box_samples: 200}
  paper: {dimension: 20, box_samples: 10000}
