# @package _global_
# Checks the JAX backend on this machine's device, and times it beside numba, with compiling apart.
study: squicx_experiments.benchmarks.backends
column: [khan, clu4k, chain20k]
block: [clu1k]
scalar: []
concord: [khan]
resampled: [nitime_roi]
repeats: 3

sizes:
  smoke:
    column: []
    block: [clu100]
    concord: []
    resampled: []
    repeats: 1
  paper:
    column: [clu1k, clu4k, chain20k, tri100k, sp500, khan]
    block: [clu1k, clu4k, chain20k, tri100k, sp500, khan]
    scalar: [clu1k, chain20k]
    concord: [clu4k, chain20k, sp500, khan]
