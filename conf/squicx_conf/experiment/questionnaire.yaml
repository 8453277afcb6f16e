# @package _global_
# The polychoric network of a questionnaire and its bootstrap, against qgraph.
study: squicx_experiments.benchmarks.questionnaire

answers: null        # a data set in SQUICX_DATA, such as bfi; null generates answers
items: 25            # of the generated answers
resamples: 1000
peer_resamples: 20   # qgraph's time is scaled from so many; 0 leaves it out
rscript: null        # an Rscript that has qgraph; null is the usual one

sizes:
  smoke:
    items: 4
    resamples: 2
    peer_resamples: 0
  paper:
    answers: bfi
    peer_resamples: 1000
