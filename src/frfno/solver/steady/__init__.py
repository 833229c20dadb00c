"""Steady states: `api` is `frfno.steady`, `newton` finds them, and `linear` solves for each step."""
