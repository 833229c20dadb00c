"""Ours: train the weights that are shipped, as one file for each equation."""

import itertools

from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import minutes, seeds_and_machines
from frfno.surrogate.loading import load, shipped

COST = "3 hours"
# The samples and steps on the published distribution. Labels at shocks limit that of Burgers.
_PUBLISHED = {"burgers": (2048, 12000), "navier_stokes_3d": (256, 1500)}
_USUAL = 600, 1500


def run(bench: Bench) -> Outcome:
    for name in bench.chosen(shipped()):
        common = [f"equation={name}", *bench.pick(_labels(name), _labels(name), _TOY)]
        samples, steps = _PUBLISHED.get(name, _USUAL)
        sizes = [f"data.samples={samples}", f"trainer.max_steps={steps}"] * (bench.budget != "toy")
        runs = {}
        if name != "navier_stokes_3d":  # whose labels cost the most, even on gentle fields
            runs["wide"] = bench.train(
                f"{name}_wide", *common, "data.test_family=published", experiment="wide"
            )
            sizes += [f"checkpoint={runs['wide'].folder}", "optimizer.lr=5e-3"]
        runs["published"] = bench.train(f"{name}_published", *common, *sizes, experiment="accurate")
        model, *others = (load(made.folder) for made in runs.values())
        if others:
            model.specialist = others[0]
        model.save(bench.out / f"{name}.safetensors")
    rows = []
    for name, family in itertools.product(shipped(), ("wide", "published")):
        if record := bench.stored(f"{name}_{family}"):
            counts = [f"{record['budget'][key]:,}" for key in ("parameters", "samples", "steps")]
            times = [minutes(record, key) for key in ("label_seconds", "train_seconds")]
            rows.append([name, family, *counts, *times, figure(record["validation_percent"])])
    bench.require(rows)
    with figures.canvas(bench.out / "validation.png", 1, 1, (6, 4)) as ((axes,),):
        axes.barh([" ".join(row[:2]) for row in rows], [float(row[-1]) for row in rows])
        axes.set(xlabel="validation error (%)")
    header = ["", "trained on", "weights", "samples", "steps", "labels, min", "training, min"]
    note = f"Validated on draws of the family trained on; {seeds_and_machines(bench.records)}"
    return Outcome([Table("Budgets", [*header, "validation error, %"], rows, note)])


_TOY = ["labels.nodes=17", "model.trunk=8", "model.depth=1", "resolution.evaluate=[17]"]


def _labels(name: str) -> list[str]:
    """The study `shipped` does the scoring, so these runs have a token test set."""
    shocks = ["labels.shock_s=0.47"] * (name == "burgers")
    token = ["data.test_samples=4", "labels.truth_nodes=null", "labels.checks=4"]
    return ["labels.tol=2e-3", *shocks, *token]
