# @package _global_
# One fit: block SQUIC on its paper's tridiagonal data set, in the data's own units.
defaults:
  - override /dataset: tridiagonal
  - override /solver: block

dataset: {p: 4000, n: 500}
alpha: 0.5
penalize_diagonal: true
standardize: false

sizes:
  smoke: {dataset: {p: 200}}
  paper: {dataset: {p: 100000}}
