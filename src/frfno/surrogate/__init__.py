"""A network with its equation and normalisation: predict, save, load and identify."""
