# @package _global_
# Case study: forecast the direction of tomorrow's returns by a rolling regression.
study: squicx_experiments.cases.forecast

sets: [planted]       # planted, or names in SQUICX_DATA; your own file of returns replaces them
window: 250           # the pairs of days behind each forecast
days: 100             # how many of the last days to forecast
alphas: [0.6, 0.3, 0.1]
assets: 40            # of the planted set
lag: 0.5              # its correlation between an asset and its leader's day before

sizes:
  smoke: {assets: 12, window: 150, days: 40, alphas: [0.1]}
  paper: {sets: [sp500_452, nyse], window: 5, alphas: [0.99, 0.95, 0.9]}
