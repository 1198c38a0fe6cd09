"""The SymPy front end, imported only when a model is written in SymPy."""
