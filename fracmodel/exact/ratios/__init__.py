"""Max-min, ratios in constraints, and functions of one ratio."""
