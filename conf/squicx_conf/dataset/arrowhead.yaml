# Synthetic: blocks of ten round a hub.
name: arrowhead
p: 1000
n: 100
