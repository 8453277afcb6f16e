# @package _global_
# The time to compare two groups of a questionnaire, and to find its centralities' stability.
study: squicx_experiments.benchmarks.resampling_speed

answers: null   # a data set in SQUICX_DATA, such as bfi; null generates answers
items: 25       # of the generated answers
resamples: 1000
tasks: [compare_complete, compare_pairwise, stability_pearson, stability_polychoric]

sizes:
  smoke: {items: 4, resamples: 10, tasks: [compare_complete, stability_pearson]}
  paper: {answers: bfi}
