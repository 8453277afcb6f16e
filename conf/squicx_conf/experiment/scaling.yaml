# @package _global_
# Block SQUIC Fig. 7 and thesis Fig. 8.4: speed-up from threads and from MPI ranks.
study: squicx_experiments.papers.scaling
workloads: [tri100k, clu4k]
thread_counts: null   # null doubles from 1 up to the cores
published: true       # block SQUIC as the paper has it, without our additions
rank_counts: null     # likewise; [] for none
ranks_p: 100000
repeats: 1
penalize_diagonal: true
missing: raise
max_seconds: 120

sizes:
  smoke: {workloads: [clu100], thread_counts: [1, 2], rank_counts: [], ranks_p: 2000}
  paper:
    workloads: [tri100k, chain20k, clu4k, clu100k]
    ranks_p: 1000000
    max_seconds: 7200
