"""Arrays that say what their axes are, and their place on one of our grids."""
