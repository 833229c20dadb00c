"""Readers for grids and tables in text, however they were saved."""
