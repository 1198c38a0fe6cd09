"""Branch and bound: one search, and the relaxations that plug into it."""
