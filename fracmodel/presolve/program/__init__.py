"""Rewrites of a `Program`, each with its way back."""
