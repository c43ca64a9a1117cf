"""Arrays, compiling, and safe reading and writing."""
