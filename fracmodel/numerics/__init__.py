"""Numerical kernels that know nothing of models, statuses or backends."""
