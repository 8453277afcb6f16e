# Synthetic: HP-CONCORD's chain graph.
name: chain
p: 1000
n: 100
