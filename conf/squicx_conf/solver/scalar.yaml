# Scalar SQUIC (glasso only).
name: scalar
