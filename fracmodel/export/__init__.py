"""Write proofs for `fracmodel/check.py`. Nothing here is trusted: the checker takes every step."""
