"""FrFNO and FNO on the eight further equations."""

import itertools
from collections.abc import Sequence

from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.studies.harness.bench import Bench, Outcome, Record
from frfno.studies.harness.comparison import by_grid, conditions, finest, steps

COST = "2 hours"
# The paper's FrFNO and FNO at the finest grid, and in speed for Navier-Stokes.
PUBLISHED = {
    "burgers_periodic": (3.55, 6.40),
    "diffusion": (1.82, 26.5),
    "fisher_kpp": (4.08, 26.4),
    "allen_cahn": (3.80, 26.6),
    "burgers_vector": (8.54, 27.9),
    "coupled": (4.51, 36.5),
    "navier_stokes_2d": (2.91, 6.74),
    "navier_stokes_3d": (7.83, 18.0),
}
_SPEED_2D, _DIAGONAL = (1.41, 3.46), 5.28
_MODELS = ("frfno", "fno")


def run(bench: Bench) -> Outcome:
    kept = bench.chosen([*PUBLISHED, *_MODELS, "diagonal"])
    names = [name for name in PUBLISHED if name in kept]
    models = [model for model in _MODELS if model in kept]
    for name, model in (
        itertools.product(names or PUBLISHED, models or _MODELS) if names or models else ()
    ):
        settings = f"model={model}", f"equation={name}"
        _both_paddings(bench, label := f"{name}_{model}", settings)
        if label == "burgers_periodic_frfno":  # whose default loss is not the paper's
            bench.train(f"{label}_mse", *settings, "loss.name=mse", experiment="breadth")
    if "diagonal" in kept:
        knockout = "model=frfno", "equation=coupled", "ablation=diagonal_propagator"
        _both_paddings(bench, "coupled_diagonal", knockout)

    rows, errors = [], {}
    for name, variant in itertools.product(PUBLISHED, (*_MODELS, "diagonal")):
        if (trained := bench.stored(label := f"{name}_{variant}")) is None:
            continue
        record = bench.stored(f"{label}_proportional") or trained
        other = bench.stored(f"{label}_mse") if record is trained else trained
        fixed, fresh = figure(finest(other)) if other else "", bench.stored(f"{label}_fresh")
        column = _MODELS.index(record["model"])
        if variant == "diagonal":
            rows.append(
                _row(f"{name}, diagonal", record, fresh, "rel_l2_percent", fixed, _DIAGONAL)
            )
            continue
        errors[name, variant] = finest(record)
        rows.append(_row(name, record, fresh, "rel_l2_percent", fixed, PUBLISHED[name][column]))
        if "speed_rel_l2_percent" in record:
            paper = _SPEED_2D[column] if "2d" in name else None
            rows.append(_row(f"{name}, speed", record, fresh, "speed_rel_l2_percent", "", paper))
    bench.require(rows)
    with figures.canvas(bench.out / "errors.png", size=(7, 4)) as ((axes,),):
        for i, model in enumerate(_MODELS):
            names = [name for name in PUBLISHED if (name, model) in errors]
            axes.plot([errors[name, model] for name in names], names, f"C{i}o", label=model)
            axes.plot(
                [PUBLISHED[n][i] for n in names], names, f"C{i}x", label=f"the paper's {model}"
            )
        axes.set(xscale="log", xlabel="relative L2 error at the finest grid (%)")
        axes.invert_yaxis()
        axes.legend(fontsize=8)
    header = ["equation", "model", "nodes", "error, %", "finest, fresh draw"]
    header += ["finest, fixed padding or MSE", "finest, the paper's", "steps"]
    return Outcome([Table("Errors by equation and model", header, rows, conditions(bench.records))])


def _both_paddings(bench: Bench, label: str, settings: Sequence[str]) -> None:
    """Score with the paper's fixed padding and with the default one; and that on a fresh draw.

    Between walls the two are the same on the training grid, so one run serves both.
    """
    walled = bool(bench.config(*settings).model.parameters["padding_fraction"])
    done = bench.train(label, *settings, *["model.padding=fixed"] * walled, experiment="breadth")
    default = ["model.padding=proportional"] * walled
    if walled:
        bench.evaluate(f"{label}_proportional", done, *default)
    bench.evaluate(f"{label}_fresh", done, *default, "evaluation.split=fresh")


def _row(
    name: str, record: Record, fresh: Record | None, key: str, fixed: str, paper: float | None
) -> list[str]:
    ours = [record["model"], " / ".join(record[key]), by_grid(record, key)]
    ours += [figure(finest(fresh, key)) if fresh else "", fixed]
    return [name, *ours, figure(paper) if paper else "", steps(record)]
