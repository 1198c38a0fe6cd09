"""What a graph implies, and the structure that can be found in it."""
