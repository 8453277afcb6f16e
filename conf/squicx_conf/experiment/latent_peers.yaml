# @package _global_
# Latent fits by squicx against GGLasso's and regain's, at equal residual.
study: squicx_experiments.benchmarks.latent_peers

workloads: [sp500, khan]
peers: [gglasso, regain]
python: []        # Pythons that have peers, searched before this one
target: 1.0e-3    # the kkt that all must reach
max_seconds: 600  # for each peer
cutoff: null      # stop a peer at this multiple of squicx's time
repeats: 3        # of squicx's fit, whose median counts
threads: 1

sizes:
  smoke: {workloads: [nitime_roi], repeats: 1}
  paper: {workloads: [sp500, sp500_low_mu, sp500_dense, khan300, khan], repeats: 5}
