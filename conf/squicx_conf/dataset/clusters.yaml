# Synthetic: clusters of 100, mean degree 20.
name: clusters
p: 1000
n: 500
