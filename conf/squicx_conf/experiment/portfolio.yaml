# @package _global_
# Case study: minimum-variance portfolios on rolling windows, out of sample.
study: squicx_experiments.cases.portfolio

sets: [planted]     # planted, or names in SQUICX_DATA; your own file of returns replaces them
estimators: [equal, ledoit_wolf, ebic, time_cv, latent]  # latent_time_cv is slower
window: 250         # the days behind each portfolio
hold: 125           # the days for which it is kept
periods: null       # how many of the last periods; null is all, or 4 of the planted set
assets: null        # how many of the first columns; null is all, or 40 of the planted set
rank: null          # the latent model's factors; null counts them in each window
split: null         # a return beyond this, such as 0.4, is an unadjusted split and counts as 0
rows_per_year: 252

sizes:
  smoke: {assets: 8, window: 60, hold: 20, periods: 1, rank: 1, estimators: [equal, ledoit_wolf, latent]}
  paper: {sets: [sp500_452], split: 0.4}
