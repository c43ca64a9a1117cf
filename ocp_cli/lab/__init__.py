"""The commands that take a protocol to the laboratory and back, and what they share."""
