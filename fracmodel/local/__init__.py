"""Local optimisation on the expression graph."""
