# The equation's own grids.
