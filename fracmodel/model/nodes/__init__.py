"""The kinds of node of the expression graph, one class each."""
