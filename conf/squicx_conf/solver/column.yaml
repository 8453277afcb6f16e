# Coordinate descent by columns, with active sets.
name: column
