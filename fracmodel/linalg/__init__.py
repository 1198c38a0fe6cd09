"""Matrix storages, factorisations, eigenproblems and cones. Knows no `Program`."""
