defaults:
  - _self_
  - backend: numba
  - solver: auto
  - dataset: file

# The model
alpha: null               # the penalty; null lets `select` choose it
method: glasso            # glasso, concord, or latent for hidden factors: add rank=3 or mu=2
standardize: true         # penalise on the correlation scale
penalize_diagonal: false  # true in the SQUIC papers
ridge: 0.0                # CONCORD's ridge penalty
correlation: pearson      # pearson, spearman, kendall, skeptic, nonparanormal, clr or polychoric
ordinal: null             # polychoric's ordinal columns: [a,b], true for all, or their most levels
missing: pairwise         # pairwise, drop or raise
covariates: null          # columns to regress out first, such as [age,batch]
pseudocount: null         # what is added before a log; null is 1 where one is needed
penalty_file: null        # rows of two names and their own penalty; inf forces a zero
graph_file: null          # rows of two names: refit without a penalty on only these edges
window: null              # for method=joint: make a group of each so many rows, in place of labels
step: null                # the rows from one window to the next; null is window

# Choosing the edges
select: null              # auto (the default without alpha), ebic, cv, time_cv, stars or degree
selection: {}             # its settings, such as selection.gamma=0.25
refit_column: true        # give a chosen graph's edges their unpenalised weights too
fdr: null                 # such as 0.05: test each pair instead, at this false discovery rate
testing: {}               # the tests' settings, such as testing.level=0.9
bootstrap: 0              # resamples for each edge's stability
resampling: {}            # their settings: resampling.level=0.9, resampling.block=20
stability: null           # such as 1000: resamples that drop rows, for the centralities' stability
dropping: {}              # their settings, such as dropping.centralities=[strength]
compare: null             # such as 1000: permutations to compare the two groups of dataset.labels
comparing: {}             # their settings, such as comparing.paired=true

# Accuracy and limits
tol: 1.0e-4               # the largest kkt that counts as converged
certificate: auto         # exact checks every entry, sampled some columns; auto is exact if cheap
max_iter: null
max_seconds: null
max_memory: null          # such as 8GB; null is what the machine has
threads: null             # null is every core
checkpoint: null          # a folder from which a killed run resumes
seed: 0

# Output
out: null                 # the results' folder; null makes a new one in outputs/
resume: false             # keep the finished jobs or rows in out, and run the rest
objective: null           # the key of summary.json that an optimising sweeper tunes, such as f1
progress: null            # null shows progress only on a terminal
size: default             # of a study: smoke, default or paper
