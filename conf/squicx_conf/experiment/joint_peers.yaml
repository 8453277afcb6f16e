# @package _global_
# Joint fits by squicx against GGLasso's at equal residual, and fits of 20,000 variables.
study: squicx_experiments.benchmarks.joint_peers

workloads: [khan, sp500, golub]
peers: [gglasso_fixed_step, gglasso]
python: []        # Pythons that have peers, searched before this one
target: 1.0e-3    # the kkt that all must reach
max_seconds: 600  # for each peer
cutoff: null      # stop a peer at this multiple of squicx's time
repeats: 3        # of squicx's fit, whose median counts
threads: 1        # the large fits get every core, and the default tol
large: [nakayama, random_graph]
genes: 20000

sizes:
  smoke: {workloads: [khan30], repeats: 1, large: [random_graph], genes: 40}
  paper: {repeats: 5, max_seconds: 3600}
