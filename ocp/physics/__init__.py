"""The traps, their problems, thermodynamics and units."""
