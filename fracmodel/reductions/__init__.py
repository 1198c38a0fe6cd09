"""Rewrites of a program into a simpler one, each with its undo."""
