"""Users' data sets in files, as labels."""
