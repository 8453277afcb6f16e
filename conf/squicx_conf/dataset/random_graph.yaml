# Synthetic: HP-CONCORD's random graph, of mean degree 60.
name: random_graph
p: 1000
n: 100
