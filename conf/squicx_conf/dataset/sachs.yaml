# 11 signalling molecules in 7,466 cells.
name: sachs
