"""`solve`, the choice of its method, and what all the methods share."""
