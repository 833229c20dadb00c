"""The Equation interface, and the built-in families, which register themselves on import."""

from frfno.equations import burgers, formula, generic, gray_scott, navier_stokes, reaction_diffusion
from frfno.equations.base import Equation, Symmetry
from frfno.equations.registry import EQUATIONS, describe, equation, register_equation

__all__ = [
    "EQUATIONS",
    "Equation",
    "Symmetry",
    "burgers",
    "describe",
    "equation",
    "formula",
    "generic",
    "gray_scott",
    "navier_stokes",
    "reaction_diffusion",
    "register_equation",
]
