# Synthetic: each variable depends on the next.
name: tridiagonal
p: 1000
n: 125
