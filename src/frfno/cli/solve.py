"""frfno solve equation=NAME u0=FILE nu=FILE_OR_NUMBER alpha=0.8 s=0.6 out=FILE

Solves the equation for each field. Set its parameters as in equation.horizon=0.06.
"""

import yaml

import frfno
from frfno.cli import files
from frfno.cli.options import Option, count, parse
from frfno.cli.plugins import load_plugin
from frfno.data.text_cells import number
from frfno.equations.problem import Fields, Problem

OPTIONS = {
    "equation": Option("the equation's name", "burgers"),
    **files.FIELDS,
    **files.ORDERS,
    **files.OUTPUTS,
    "scheme": Option("accurate or paper", "accurate"),
    "steps": Option("time steps; chosen per sample by default", None, count),
    **files.LAYOUT,
}


def run(arguments: list[str]) -> None:
    values, extra = parse(__doc__, OPTIONS, arguments, lambda key: key.startswith("equation."))
    load_plugin(values["plugin"])
    parameters = {}
    for key, _, text in (argument.partition("=") for argument in extra):
        value = None if "," in text else number(text)  # YAML would take 1e-2 for a word
        parameters[key.partition(".")[2]] = yaml.safe_load(text) if value is None else value
    equation = frfno.equation(values["equation"], **parameters)

    def compute(p: Problem) -> Fields:
        settings = {key: values[key] for key in ("scheme", "steps")}
        return frfno.solve(equation, p.u0, p.nu, p.alpha, p.s, **settings)

    with files.open_queries(equation, values) as queries:
        files.stream(queries, values, compute)
