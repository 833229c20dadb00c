"""Grids and their axes, transforms and stencils."""
