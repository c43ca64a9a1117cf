"""Optimal control, with no word of traps."""
