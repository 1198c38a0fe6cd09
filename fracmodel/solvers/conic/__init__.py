"""Cone programs: convex ratios, and the relaxations of the others."""
