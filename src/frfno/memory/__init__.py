"""The left side of an equation: its weights on a mesh, and its exact linear response."""
