"""Sums of ratios, and of monotone functions of ratios."""
