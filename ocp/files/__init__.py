"""Problem files, result folders and their figures."""
