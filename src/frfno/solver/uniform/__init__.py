"""Uniform steps, for `steps=` and the paper's scheme, and the residuals that PINO trains on."""

from frfno.solver.uniform.integration import Solution, audit, integrate
from frfno.solver.uniform.schemes import require_offered

__all__ = ["Solution", "audit", "integrate", "require_offered"]
