"""Theory test 2: FrFNO's advantage over FNO as s grows, at α = 0.85."""

import numpy as np

from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.studies import integer_order
from frfno.studies.error_floor import with_interval
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import conditions

COST = "5 minutes; and two runs of integer_order"
_PAPER = {0.4: "14.5, 20.1, 1.38", 0.8: "4.8, 36.9, 7.69"}


def run(bench: Bench) -> Outcome:
    runs = {model: integer_order.train(bench, model) for model in ("frfno", "fno")}
    nodes, count = bench.pick((129, 24), (129, 24), (33, 2))
    fixed = (
        "data.test_alpha=[0.85,0.85]",
        f"resolution.evaluate=[{nodes}]",
        f"data.test_samples={count}",
    )
    orders, rows, ratios, records = (
        bench.pick([0.4, 0.5, 0.6, 0.7, 0.8], [0.4, 0.5, 0.6, 0.7, 0.8], [0.4, 0.8]),
        [],
        [],
        {},
    )
    for s in orders:
        for model, done in runs.items():
            records[model] = bench.evaluate(f"{model}_{s}", done, *fixed, f"data.test_s=[{s},{s}]")
        ours, theirs = (np.array(r["per_sample_percent"][str(nodes)]) for r in records.values())
        ratios.append(float(theirs.mean() / ours.mean()))
        cells = map(figure, (ours.mean(), theirs.mean(), ratios[-1]))
        rows.append([str(s), *cells, with_interval(theirs - ours), _PAPER.get(s, "")])
    with figures.canvas(bench.out / "ratio.png") as ((axes,),):
        axes.plot(orders, ratios, "o-")
        axes.set(xlabel="s", ylabel="error of FNO / error of FrFNO")
    header = ["s", "frfno, %", "fno, %", "ratio", "paired difference [95 %]", "the paper's three"]
    steps = records["fno"]["budget"]["steps"]
    note = f"{conditions(records)} The integer-order models, {steps} steps."
    return Outcome(
        [Table(f"The scan over s at {nodes}²", header, rows, note)], {"s": orders, "ratio": ratios}
    )
