"""Fitting orders to observations."""
