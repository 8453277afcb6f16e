# Synthetic: a random graph of mean degree 5.
name: unstructured
p: 1000
n: 100
