"""Local methods, which find points and rays but no bounds."""
