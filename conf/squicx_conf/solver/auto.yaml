# Chooses a method for each component, and falls back if it stalls.
name: auto
