# @package _global_
# The smooth international real business cycle model, solved by time iteration.
study: squicx_experiments.papers.irbc.study
irreversible: false
dimension: 20             # twice the number of countries
order: 1
level: 4
surplus_tol: 0.0          # a grid point with a smaller surplus is not refined
component_tol: 1.0e-4     # a less important interaction is dropped
tol: 1.0e-6               # the largest change in a sweep that counts as converged
samples: 10000            # periods of the path on which errors are measured
box_samples: 2000

sizes:
  smoke: {dimension: 4, samples: 200, box_samples: 200}
  paper: {dimension: 100, box_samples: 10000}
