"""Convex ratios, each as one cone program or one quadratic program."""
