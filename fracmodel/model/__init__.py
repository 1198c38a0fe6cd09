"""The model as numbers: the expression graph, its nodes, and boxes of their values."""
