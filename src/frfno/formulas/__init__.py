"""Formulas as text: read into a tree, sorted into kinds of term, and evaluated on a grid."""
