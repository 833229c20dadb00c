"""frfno identify checkpoint=burgers u0=FILE nu=FILE_OR_NUMBER observed=FILE

Recovers alpha and s from an observed final field, by gradient descent through the model.
"""

from dataclasses import asdict

import numpy as np

import frfno
from frfno.cli import files
from frfno.cli.options import REQUIRED, Option, flag, parse
from frfno.cli.plugins import load_plugin
from frfno.files.storage import write_json

OPTIONS = {
    "checkpoint": Option("shipped weights by name, a run folder or a file", REQUIRED),
    **files.FIELDS,
    **files.inputs(observed="a file with the final field, on the nodes of u0"),
    "mask": Option("a file that is 1 at the nodes with a sensor, and 0 elsewhere"),
    "mask_key": Option("the array to take as mask"),
    "shared": Option("fit one pair of orders to the whole batch", False, flag),
    "out": Option("also write the results to this .json file"),
    **files.LAYOUT,
}


def run(arguments: list[str]) -> None:
    values, _ = parse(__doc__, OPTIONS, arguments)
    out = values["out"] and files.output_path("out", values["out"], values)
    if out and out.suffix.lower() != ".json":
        raise ValueError(f"out={out} is not allowed: give a .json file")
    load_plugin(values["plugin"])
    model = frfno.load(values["checkpoint"], values["device"])
    fits = []
    with files.open_queries(model.equation, values) as queries:
        if np.prod(shape := queries.arrays["observed"].shape) != np.prod(queries.shape):
            raise ValueError(
                f"observed has shape {shape}, but u0 has {queries.shape}: they must agree"
            )
        size = queries.count if values["shared"] else 1
        for start in range(0, queries.count, size):
            rows = slice(start, start + size)
            problem, observed = queries.problem(rows), queries.field("observed", rows, "constant")
            mask = queries.field("mask", rows, "constant") if values["mask"] else None
            fit = frfno.identify(model, problem.u0, problem.nu, observed, mask=mask, shared=True)
            fits.append(asdict(fit))
            print(
                f"{f'sample {start}: ' if size < queries.count else ''}"
                f"alpha = {fit.alpha:.4f} ± {fit.alpha_error:.4f}, s = {fit.s:.4f} ± "
                f"{fit.s_error:.4f}, correlation {fit.correlation:.2f}, "
                f"misfit {100 * fit.misfit:.3g} %"
            )
    if out:
        results = fits[0] if len(fits) == 1 else {key: [f[key] for f in fits] for key in fits[0]}
        write_json(out, {"format": "frfno-fit", "version": 1, **results})
