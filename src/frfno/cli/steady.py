"""frfno steady equation=NAME nu=FILE_OR_NUMBER s=0.6 forcing=FORMULA nodes=129 out=FILE

Solves for the state in which nothing changes. On a disc, with the integral Laplacian:

frfno steady equation=diffusion equation.operator=integral equation.lengths=[2,2] origin=[-1,-1] \\
    equation.region='x**2 + y**2 < 1' nu=1 s=0.5 forcing=1 nodes=129 out=u.npy plot=true
"""

from typing import Any

import numpy as np

import frfno
from frfno.cli import files, odes
from frfno.cli.options import Option, parse, real
from frfno.cli.plugins import load_plugin
from frfno.cli.solve import automatic, summary
from frfno.solver.steady.api import STEADY_TOL

OPTIONS = {
    "equation": Option("the equation's name", "diffusion"),
    **files.inputs(nu="a number, a file or a formula", s="a number, or a file with one per sample"),
    "forcing": Option("a number, a formula, or a file with one field"),
    "guess": Option(
        "where to start, with the values of fixed walls: a formula or a file; zero by default"
    ),
    "guess_key": Option("the array to take as guess"),
    "axes": Option("what each axis of guess is, as in x,y,batch"),
    **files.GRID,
    **files.OUTPUTS,
    "tol": Option(
        f"the relative error allowed to the iteration; {STEADY_TOL:g} by default", None, real
    ),
    **files.LAYOUT,
}


def run(arguments: list[str]) -> None:
    values, extra = parse(
        __doc__, files.optional_for_odes(OPTIONS, arguments), arguments, files.is_parameter
    )
    load_plugin(values["plugin"])
    equation = files.chosen_equation(values, files.equation_parameters(extra))
    equation.require_known("steady")
    forcing, infos = files.one_field("forcing", values, equation), []
    settings = {"forcing": forcing, "tol": values["tol"], "check_grid": values["check_grid"]}

    def steady(
        u0: Any, nu: Any, alpha: Any, s: Any, posed: frfno.Equation = equation, **more: Any
    ) -> Any:
        u, info = frfno.steady(posed, nu, s, guess=u0, full_output=True, **settings, **more)
        infos.append(info)
        return u

    values |= {
        "u0": values["guess"] or "0",
        "u0_key": values["guess_key"],
        "alpha": "1",
        "alpha_key": None,
    }
    if not equation.ndim:
        guess = None if values["guess"] is None else odes.initial(values)
        odes.answer(
            equation,
            values,
            lambda u0, alpha: steady(guess, values["nu"], alpha, values["s"]),
            None,
        )
    else:
        if values["guess"] is None and values["nodes"] is None:
            arrays = forcing, None if values["nu_key"] else files.one_field("nu", values, equation)
            shapes = [np.shape(a)[-equation.ndim :] for a in arrays if isinstance(a, np.ndarray)]
            if not shapes:
                raise ValueError("there is no grid: give one, as in nodes=129, or a file as guess")
            values["nodes"] = list(shapes[0])
        chosen = automatic(values, equation, steady)
        with files.open_queries(equation, values) as queries:
            compute = chosen or (lambda p: steady(p.u0, p.nu, None, p.s, p.equation))
            files.stream(queries, values, compute, None, {"steady": "true"})
    print(summary(infos, "of the iteration", "iterations"))
