# @package _global_
# One fit: block SQUIC on its paper's clusters data set.
defaults:
  - override /dataset: clusters
  - override /solver: block

alpha: 0.12
penalize_diagonal: true

sizes:
  smoke: {dataset: {p: 200}}
  paper: {dataset: {p: 10000}, alpha: 0.15}
