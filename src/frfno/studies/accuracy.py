"""Ours: what the labels, the padding and the network each contribute to the error."""

from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import by_grid, conditions, finest

COST = "25 minutes"
_MODELS, _KINDS = ("fno", "frfno", "duhamel"), ("paper", "accurate")
_LONGER = ["trainer.max_steps=3000"]
_BUDGET = ["trainer.max_steps=2000", "data.batch_size=16"]


def run(bench: Bench) -> Outcome:
    budget = bench.pick(_BUDGET, _BUDGET, [])
    errors: dict[str, list[float]] = {}
    scored = {}
    for model in bench.chosen(_MODELS):
        for kind in _KINDS:
            done = bench.train(f"{model}_{kind}", f"model={model}", f"labels={kind}", *budget)
            # At 17² both paddings add four cells, so one set of weights serves both.
            for padding in ("fixed", "proportional") if model != "duhamel" else ("",):
                settings = ["labels.kind=accurate", *[f"model.padding={padding}"] * bool(padding)]
                label = f"{model}_{kind}_{padding or 'scored'}"
                scored[label] = record = bench.evaluate(label, done, *settings)
                name = f"{model}, {padding} padding" if padding else model
                errors.setdefault(name, []).append(finest(record))
    nodes, steps = list(record["rel_l2_percent"])[-1], record["budget"]["steps"]
    with figures.canvas(bench.out / "effects.png", size=(7, 3.4)) as ((axes,),):
        for i, kind in enumerate(_KINDS):
            places = [row + 0.4 * i - 0.2 for row in range(len(errors))]
            bars = axes.barh(
                places, [pair[i] for pair in errors.values()], 0.38, label=f"{kind} labels"
            )
            axes.bar_label(bars, fmt=figure, padding=2, fontsize=8)
        axes.set_yticks(range(len(errors)), list(errors))
        axes.invert_yaxis()
        axes.margins(x=0.1)
        axes.set(xlabel=f"error at {nodes}² against accurate labels (%)")
        axes.legend()
    rows = [[name, *map(figure, pair)] for name, pair in errors.items()]
    note = (
        f"All are trained at 17² for {steps} steps of batch {record['budget']['batches'][0][1]}, "
        f"each with its own optimiser. {conditions(scored)}"
    )
    header = ["", *(f"trained on {kind} labels, %" for kind in _KINDS)]
    tables = [Table(f"Error at {nodes}²", header, rows, note)]
    if "frfno" in bench.chosen(_MODELS):
        tables.append(_on_finer_grids(bench))
    return Outcome(tables, {"errors": errors})


def _on_finer_grids(bench: Bench) -> Table:
    """At 17² a network never sees the layer between a wall and the first node."""
    settings = ["model=frfno", "model.padding=proportional", "loss.name=relative_l2"]
    settings += ["optimizer.lr=2e-3", *bench.pick(_LONGER, _LONGER, [])]
    record = bench.train("frfno_mixed", *settings, experiment="accurate").record
    header = ["settings", f"% at {' / '.join(record['rel_l2_percent'])}"]
    row = [" ".join(["experiment=accurate", *settings]), by_grid(record)]
    return Table("FrFNO on accurate labels at 33² and 65²", header, [row], conditions({"": record}))
