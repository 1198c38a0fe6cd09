"""Plain data shared by every stage. Imports NumPy and SciPy only."""
