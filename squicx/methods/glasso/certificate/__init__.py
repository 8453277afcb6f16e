"""`kkt` of a precision matrix, measured apart from the solver that made it."""
