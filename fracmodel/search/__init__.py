"""Branch and bound on the expression graph."""
