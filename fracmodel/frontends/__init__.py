"""Front ends: expressions in, values and duals back out."""
