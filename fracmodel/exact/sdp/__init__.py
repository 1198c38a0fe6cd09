"""Several quadratic constraints, by Shor's relaxation and a tree that cuts it by planes."""
