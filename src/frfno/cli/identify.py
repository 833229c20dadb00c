"""frfno identify equation=NAME u0=FILE nu=FILE_OR_NUMBER observed=FILE [unknowns=alpha,s,nu]

Fits unknowns to measurements: through the solver, or with checkpoint=… through a model. Set the
equation's parameters as in equation.horizon=0.06. What is given for an unknown is its first guess.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

import frfno
from frfno.cli import files, odes
from frfno.cli.options import Option, flag, parse, real
from frfno.cli.plugins import load_plugin
from frfno.cli.predict import chosen_model
from frfno.cli.structured import parsed
from frfno.files.queries import Queries
from frfno.files.storage import write_json
from frfno.files.text.tables import read_table
from frfno.inverse.identification import FIRST_NODES
from frfno.labelled.description import SPACE, role_of

OPTIONS = {
    "equation": Option("the equation's name, to fit through the solver"),
    "checkpoint": Option("shipped weights by name, a run folder or a file, to fit through those"),
    **files.FIELDS,
    **files.GRID,
    **files.inputs(observed="a table of t,x[,y],value; or the final field, on the nodes of u0"),
    "unknowns": Option(
        "any of alpha, s, nu, nu_field, u0 and the equation's parameters", "alpha,s"
    ),
    "alpha": Option("its value or first guess", None, real),
    "s": Option("likewise", None, real),
    "noise": Option("the standard deviation of the measurements; estimated by default", None, real),
    "u0_noise": Option("that of a measured u0; by default estimated, if it is evident", None, real),
    "bounds": Option("for some unknowns, as in {alpha: [0.5, 2], nu: [0, 1]}", None, parsed),
    "sensors": Option(
        "for a table without positions: those, or regions to take the means over", None, parsed
    ),
    "forcing": Option("a formula in x and t, or a file with one field"),
    "rate0": Option(
        "∂u/∂t at the start, for an order above 1: a formula, or a file with one field"
    ),
    "steady": Option("the observations are of a steady state, of which u0 is a guess", False, flag),
    "polish": Option("finish a model's fit through the solver", False, flag),
    "tol": Option("the solver's tolerance", None, real),
    "mask": Option("a file that is 1 at the nodes with a sensor, and 0 elsewhere"),
    **files.selectors("mask"),
    "shared": Option(
        "fit one medium to the whole batch; so for a table or an unknown nu", None, flag
    ),
    "out": Option("also write the results, with any fitted field, to this .json file"),
    "plot": Option("draw the fit over the data: a .png, .pdf or .svg file"),
    **files.LAYOUT,
}


def run(arguments: list[str]) -> None:
    guess = ["u0=0"] * ("steady=true" in arguments)
    values, extra = parse(
        __doc__, files.optional_for_odes(OPTIONS, arguments), guess + arguments, files.is_parameter
    )
    out, plot = (
        values[key] and files.output_path(key, values[key], values) for key in ("out", "plot")
    )
    if out and out.suffix.lower() != ".json":
        raise ValueError(f"out={out} is not allowed: give a .json file")
    load_plugin(values["plugin"])
    parameters = files.equation_parameters(extra)
    if values["equation"] and not values["checkpoint"]:
        model, equation = None, files.chosen_equation(values, parameters)
    elif values["origin"] is not None:
        raise ValueError("origin is the model's own: leave it out")
    else:
        model = chosen_model(values, parameters)
        equation = model.equation
    table = (
        None
        if values["observed_key"]
        else read_table(
            Path(values["observed"]).expanduser(),
            equation.ndim * (values["sensors"] is None),
            timed=not values["steady"],
        )
    )
    options = {
        key: values[key]
        for key in (
            "unknowns",
            "alpha",
            "s",
            "noise",
            "polish",
            "tol",
            "u0_noise",
            "bounds",
            "sensors",
            "steady",
            "check_grid",
        )
    }
    options |= {key: files.one_field(key, values, equation) for key in ("forcing", "rate0")}
    if values["steady"] and options["unknowns"] == "alpha,s":
        options["unknowns"] = "s"
    if files.is_formula("u0", values) and values["nodes"] in (None, "auto"):
        own = (
            None
            if table is not None or values["observed_key"]
            else files.one_field("observed", values, equation)
        )
        values["nodes"] = (
            FIRST_NODES.get(equation.ndim) if own is None else list(own.shape[-equation.ndim :])
        )
    if equation.ndim:
        fits = _fit_fields(model, equation, table, values, options | {"plot": plot})
    elif table is None:
        raise ValueError("observed must be a table with the columns t and value, for ndim=0")
    else:
        options["unknowns"] = "alpha" if options["unknowns"] == "alpha,s" else options["unknowns"]
        fit = frfno.identify(
            model or equation, odes.initial(values), values["nu"], table, plot=plot, **options
        )
        print(_summary(fit))
        fits = [_plain(fit, values["unknowns"])]
    if out:
        results = fits[0] if len(fits) == 1 else {key: [f[key] for f in fits] for key in fits[0]}
        write_json(out, {"format": "frfno-fit", "version": 1, **results})


def _fit_fields(
    model: frfno.Surrogate | None,
    equation: frfno.Equation,
    table: Mapping[str, np.ndarray] | None,
    values: Mapping[str, Any],
    options: Mapping[str, Any],
) -> list[dict[str, Any]]:
    """One fit for the whole batch, or one for each sample."""
    unread = dict.fromkeys(["alpha", "s", *["observed"] * (table is not None)])
    together = values["shared"] or (
        values["shared"] is None and (table is not None or "nu" in values["unknowns"])
    )
    fits = []
    with files.open_queries(equation, {**values, **unread}) as queries:
        fitted = model.for_equation(queries.equation) if model else queries.equation
        if table is not None:
            print(f"Read observed: {values['observed']}, as a table of {', '.join(table)}")
            if not together and queries.count > 1:
                raise ValueError(
                    "shared=false does not apply to a table: fit each experiment on its own"
                )
        elif np.prod(shape := queries.arrays["observed"].shape) != np.prod(queries.given):
            raise ValueError(
                f"observed has shape {shape}, but u0 has {queries.given}: they must agree"
            )
        size = queries.count if together else 1
        for start in range(0, queries.count, size):
            rows = slice(start, start + size)
            problem = queries.problem(rows).to(values["device"])
            observed = (
                queries.field("observed", rows, "constant")
                if table is None
                else _in_box(table, queries)
            )
            mask = queries.field("mask", rows, "constant") if values["mask"] else None
            given = {"u0": problem.u0, "nu": problem.nu} | files.formulas(values)
            fit = frfno.identify(
                fitted,
                given["u0"],
                given["nu"],
                observed,
                nodes=None if torch.is_tensor(given["u0"]) else problem.grid.shape,
                mask=mask,
                shared=True,
                **{**options, "plot": None if start else options["plot"]},
            )
            fits.append(_plain(fit, values["unknowns"]))
            print(f"sample {start}: " * (size < queries.count) + _summary(fit))
    return fits


def _summary(fit: frfno.Fit) -> str:
    numbers = [
        f"{k} = {v:.4{'f' if k in ('alpha', 's') else 'g'}} ± {fit.errors[k]:.2g}"
        for k, v in fit.values.items()
    ]
    pairs = np.abs(np.triu(fit.correlations, 1))
    if pairs.any():
        i, j = np.unravel_index(pairs.argmax(), pairs.shape)
        names = list(fit.values)
        numbers.append(f"correlation {fit.correlations[i, j]:.2f} of {names[i]} and {names[j]}")
    text = ", ".join([*numbers, f"misfit {100 * fit.misfit:.3g} %"])
    if fit.classical_misfit is None:
        return text
    verdict = {True: "support", False: "do not support", None: "cannot decide on"}[fit.anomalous]
    classical = ", ".join(f"{k} = {v:.4g}" for k, v in fit.classical.items())
    return (
        f"{text}\nThe classical model ({classical}) has a misfit of "
        f"{100 * fit.classical_misfit:.3g} %: the data {verdict} anomalous orders."
    )


def _in_box(table: Mapping[str, np.ndarray], queries: Queries) -> dict[str, np.ndarray]:
    """Positions counted from the corner that the file of u0 states, unless the equation has it."""
    if queries.equation.origin is not None:
        return dict(table)
    origin = {
        axis: k.origin * (k.length is not None)
        for axis, k in zip(SPACE, queries.placement.lines, strict=False)
    }
    return {name: column - origin.get(role_of(name) or "", 0) for name, column in table.items()}


def _plain(fit: frfno.Fit, unknowns: str) -> dict[str, Any]:
    """Values that JSON can hold. Fields are on our nodes, x first; an infinite error is null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    kept = vars(fit) | {"u0": fit.u0.squeeze()}
    return {
        key: plain(value)
        for key, value in kept.items()
        if key not in ("nu", "u0") or key in unknowns
    }
