# @package _global_
# Decomposed against plain sparse grids: points, accuracy, evaluation and sweep times.
study: squicx_experiments.papers.ddsg.study
parts: [counts, polynomial, evaluation, speedup, importance, convergence]
dimension: 8                        # of the business cycle models
levels: [3, 4, 5, 6]                # at which a sweep is timed
dimensions: [8, 16, 32]             # at which a sweep is timed at level 3
evaluation_dimensions: [4, 8, 16]
evaluation_points: 10000
kink_level: 5                       # of the irreversible model's adaptive grids
sweeps: 60                          # the most in one convergence run
samples: 300                        # for each Euler error

sizes:
  smoke:
    dimension: 4
    levels: [3]
    dimensions: [4]
    evaluation_dimensions: [4]
    evaluation_points: 200
    kink_level: 3
    sweeps: 6
    samples: 20
  paper:
    levels: [3, 4, 5, 6, 7]
    dimensions: [10, 20, 50, 100]
    evaluation_dimensions: [4, 8, 16, 32]
    kink_level: 8
    sweeps: 300
    samples: 10000
