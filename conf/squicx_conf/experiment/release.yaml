# @package _global_
# This squicx's time and memory beside those of another installation.
study: squicx_experiments.benchmarks.release

python: null      # the other environment's interpreter; null compares this one with itself
# Workloads by name; name@alpha sets another penalty, and name:solver another solver.
cases: [sp500, khan, clu4k, "clu1k:block", tri20k, chain20k]
repeats: 3

standardize: false
penalize_diagonal: true
missing: raise

sizes:
  smoke: {cases: [clu100], repeats: 1}
  paper:
    cases:
      [sp500, khan, golub, nakayama, nakayama@0.65, surface, surface_dense, clu4k, "clu4k:block",
       clu10k, clu100k, chain20k, tri100k, cortex10k, cortex30k, cortex91k]
