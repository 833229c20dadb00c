"""Labels: random fields, sample designs, their recipes and their cache."""
