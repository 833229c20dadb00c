"""Adaptive implicit steps, from the whole solve down to one iteration.

`refinement` repeats a pass until two agree. A pass is a `march`, whose `controller` sizes the steps
by an `error_norm`, and whose `history` gives the memory term. One `step` is `anderson`'s iteration,
preconditioned from N's `linearisation`. `sweeps` and `fused` are its passes over the fields.
"""
