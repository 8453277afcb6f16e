# @package _global_
# False edges on noise, and true ones on known graphs, beside StARS and scikit-learn.
study: squicx_experiments.benchmarks.calibration.study

finders: [auto, tests, ebic, stars, sklearn_cv]
largest: {stars: 500, sklearn_cv: 100}   # the most variables that these slow ones are given
rate: 0.1                                # the tests' false discovery rate
seeds: 1
noise: [gaussian 10x20000, gaussian 43x20000, counts 60x3000, heavy_tails 500x400,
        half_missing 300x25, autocorrelated 600x90]
real: [khan, golub, bfi, nitime_roi, sp500_452, sachs]   # as they are, and each column shuffled
scans: [rest_surface_lh]                 # 100 of their series, with random phases
families: [chain, band, lattice, random, hubs, scale_free, modules]
shapes: [100x200, 400x200, 1000x40]      # rows x variables of each family's samples
genes: []                                # data sets on which the tests and the bootstrap are timed
resamples: 50

sizes:
  smoke:
    noise: [gaussian 20x600, autocorrelated 200x20]
    real: [nitime_roi]
    scans: []
    families: [chain]
    shapes: [400x20]
    largest: {stars: 20, sklearn_cv: 20}
  paper:
    seeds: 5
    genes: [nakayama]
