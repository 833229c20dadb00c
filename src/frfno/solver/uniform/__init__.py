"""Uniform steps, for `steps=` and the paper's scheme, and the residuals that PINO trains on."""

from frfno.solver.uniform.integration import Solution, audit, integrate

__all__ = ["Solution", "audit", "integrate"]
