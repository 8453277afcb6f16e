# @package _global_
# How often squicx.compare rejects equal networks, and how often it finds a difference.
study: squicx_experiments.benchmarks.comparison

situations: [equal, paired, noise, other_means, other_scales, lost_edge, weaker]
cases: 400
permutations: 19   # the fewest for a test at exactly 5%
variables: 6
centre: true       # false shuffles as NetworkComparisonTest does

sizes:
  smoke: {situations: [lost_edge], cases: 1}
  paper: {cases: 2000, permutations: 199}
