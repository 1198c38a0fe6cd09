"""Evaluating points and checking proofs, and the one judge. Calls no solver."""
