"""Steady states: `api` is `frfno.steady`, `newton` finds them, and `linear` takes its steps."""
