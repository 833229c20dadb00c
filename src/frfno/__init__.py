"""Neural operators and fast solvers for space-time fractional PDEs.

After Guofei Pang, "FrFNO: Injecting the Analytic Mittag-Leffler Propagator into a
Resolution-Robust Neural Operator for Space-Time Fractional PDEs".
"""

from frfno.equations import Equation, Symmetry, equation, register_equation
from frfno.numerics.grids import DirichletGrid, Grid, PeriodicGrid
from frfno.solver.api import propagate, solve
from frfno.solver.report import AccuracyWarning, SolveInfo, UnstableError
from frfno.surrogate.identification import Fit, identify
from frfno.surrogate.loading import load
from frfno.surrogate.ranges import ExtrapolationWarning
from frfno.surrogate.surrogate import Surrogate
from frfno.version import __version__

__all__ = [
    "AccuracyWarning",
    "DirichletGrid",
    "Equation",
    "ExtrapolationWarning",
    "Fit",
    "Grid",
    "PeriodicGrid",
    "SolveInfo",
    "Surrogate",
    "Symmetry",
    "UnstableError",
    "__version__",
    "equation",
    "identify",
    "load",
    "propagate",
    "register_equation",
    "solve",
]
