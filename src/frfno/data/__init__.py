"""Random fields, sample designs, the label cache, and users' files."""
