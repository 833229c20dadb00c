"""Grids and their transforms, Caputo weights and memory, and the propagator."""
