# @package _global_
# The time to the same kkt with one part of squicx switched off at a time.
study: squicx_experiments.papers.ablation
parts:
  [block_descent, block_inversion, substitution, dense_inverse, drop_tolerance, cholesky,
   screening, float32, quantizing, warm_starts, backend]
workloads:        # those on which each part is tried
  block_descent: [clu1k]
  block_inversion: [clu1k]
  substitution: [clu1k]
  dense_inverse: [clu1k]
  drop_tolerance: [chain20k]
  cholesky: [clu1k]
  screening: [tri20k]
  float32: [clu1k]
  quantizing: [tri20k]
  warm_starts: [clu1k]
  backend: [clu1k]
repeats: 5
max_seconds: 60   # for each fit

sizes:
  smoke:
    parts: [block_descent, warm_starts]
    workloads: {block_descent: [clu100], warm_starts: [clu100]}
    repeats: 2
  paper:
    workloads:
      block_descent: [clu4k, chain20k, khan]
      block_inversion: [clu4k, chain20k, khan]
      substitution: [clu4k, chain20k, khan]
      dense_inverse: [clu4k, khan]
      drop_tolerance: [clu4k, chain20k, khan]
      cholesky: [clu4k, chain20k, khan]
      screening: [tri100k, clu4k, khan]
      float32: [clu4k, chain20k, khan]
      quantizing: [tri100k, clu4k, khan]
      warm_starts: [clu4k, chain20k, khan]
      backend: [clu4k, chain20k, tri100k, khan]
    max_seconds: 600
