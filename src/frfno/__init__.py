"""Neural operators and fast solvers for space-time fractional PDEs.

After Guofei Pang, "FrFNO: Injecting the Analytic Mittag-Leffler Propagator into a
Resolution-Robust Neural Operator for Space-Time Fractional PDEs".
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from frfno import _moved
from frfno.equations import Equation, Symmetry, register_equation
from frfno.equations.base import Term
from frfno.files.regions import equation
from frfno.inverse.identification import Fit, FitWarning, identify
from frfno.numerics.grids import DirichletGrid, Grid, PeriodicGrid
from frfno.solver.api import propagate, solve
from frfno.solver.report import AccuracyWarning, ResolutionWarning, SolveInfo, UnstableError
from frfno.solver.steady.api import steady
from frfno.surrogate.loading import load
from frfno.surrogate.models import register_model
from frfno.surrogate.ranges import ExtrapolationWarning
from frfno.surrogate.routing import PredictInfo
from frfno.surrogate.surrogate import Surrogate
from frfno.version import __version__

if TYPE_CHECKING:
    from frfno.cli.api import build, configure, train

__all__ = [
    "AccuracyWarning",
    "DirichletGrid",
    "Equation",
    "ExtrapolationWarning",
    "Fit",
    "FitWarning",
    "Grid",
    "PeriodicGrid",
    "PredictInfo",
    "ResolutionWarning",
    "SolveInfo",
    "Surrogate",
    "Symmetry",
    "Term",
    "UnstableError",
    "__version__",
    "build",
    "configure",
    "equation",
    "identify",
    "load",
    "propagate",
    "register_equation",
    "register_model",
    "solve",
    "steady",
    "train",
]

_moved.install()


def __getattr__(name: str) -> Any:
    """Training loads Lightning and Hydra, which solving and predicting do without."""
    if name in ("build", "configure", "train"):
        return getattr(import_module("frfno.cli.api"), name)
    if name == "metrics":
        return import_module("frfno.metrics")
    raise AttributeError(f"module 'frfno' has no attribute {name!r}")
