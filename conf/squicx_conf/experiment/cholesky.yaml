# @package _global_
# Our sparse Cholesky factor beside CHOLMOD's, which needs the cholmod extra.
study: squicx_experiments.benchmarks.cholesky

cases: [golub, surface, khan, clu4k, chain20k]
repeats: 5

standardize: false
missing: raise

sizes:
  smoke: {cases: [clu100], repeats: 1}
  paper: {cases: [golub, surface, khan, clu4k, chain20k, cortex10k, surface_dense, clu10k]}
