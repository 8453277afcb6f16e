# Block SQUIC (glasso only).
name: block
