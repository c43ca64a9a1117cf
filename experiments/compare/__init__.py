"""Interior point, Optax and shooting on the same problems."""
