"""The cross-check and the gradient check."""
