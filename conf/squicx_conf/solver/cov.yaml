# HP-CONCORD on the covariance matrix (concord only).
name: cov
