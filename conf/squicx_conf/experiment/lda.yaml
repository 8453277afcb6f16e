# @package _global_
# Case study: classify tumours by LDA with a sparse precision matrix, over the tolerance.
study: squicx_experiments.cases.lda

sets: [khan]          # khan, or names in SQUICX_DATA; your own file replaces them
logged: [nakayama]    # the sets that hold raw intensities, and get log2(1 + x)
splits: 50
test_share: 0.15
scales: [1.75]        # c in alpha = c sqrt(log p / n); among several, training folds choose
folds: 3
tols: [1.0e-1, 1.0e-2, 1.0e-3, 1.0e-4]

sizes:
  smoke: {splits: 2, scales: [2.5], tols: [1.0e-1, 1.0e-4]}
  paper: {sets: [khan, nakayama], scales: [2.5], penalize_diagonal: true}
