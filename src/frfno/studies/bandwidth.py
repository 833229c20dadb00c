"""Theory test 5: the retained modes K against the training grid, scored at 257²."""

from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.studies.error_floor import floor_errors, shared_truth
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import steps

_MODELS = "frfno", "fno"
COST = "days, or 2 hours for two values of each"
# (training nodes, K): the paper's floors for FrFNO and FNO.
PUBLISHED = {
    (17, 10): "10.58, 21.06",
    (17, 16): "14.80, 48.33",
    (33, 10): "7.75, 15.74",
    (33, 16): "8.47, 30.19",
    (17, 24): "18.52, 51.65",
    (65, 4): "6.57, 9.95",
    (65, 6): "5.36, 8.89",
    (65, 8): "5.35, 9.35",
    (65, 10): "6.47, 9.31",
    (65, 12): "5.32, 10.70",
    (65, 24): "6.77, 18.77",
}


def run(bench: Bench) -> Outcome:
    models, target = bench.chosen(_MODELS), bench.pick(257, 257, 65)
    earlier = bench.earlier.get("floors", {})
    floors = {model: {(n, k): error for n, k, error in rows} for model, rows in earlier.items()}
    cases = bench.pick(list(PUBLISHED), list(PUBLISHED)[:4], list(PUBLISHED)[:2])
    for model in models:
        truth, floors[model] = shared_truth(bench), {}
        for nodes, modes in cases:
            grids = f"resolution.train={nodes}", f"resolution.evaluate=[{nodes}]"
            settings = f"model={model}", f"model.modes={modes}", *grids, *bench.steps(1000)
            done = bench.train(f"{model}_{nodes}_{modes}", *settings, experiment="bandwidth")
            floors[model][nodes, modes] = float(floor_errors(done, truth, target).mean())
    bench.require(floors)
    models = [model for model in _MODELS if model in floors]
    runs = {m: bench.stored(f"{m}_{cases[0][0]}_{cases[0][1]}") or {} for m in models}
    with figures.canvas(bench.out / "floors.png") as ((axes,),):
        for model, values in floors.items():
            for nodes in dict.fromkeys(nodes for nodes, _ in cases):
                points = sorted((k, error) for (n, k), error in values.items() if n == nodes)
                axes.plot(*zip(*points, strict=True), "o-", label=f"{model}, trained at {nodes}²")
        axes.set(xlabel="retained modes K", ylabel=f"error at {target}² (%)")
        axes.legend(fontsize=8)
    rows = [[*map(str, c), *(figure(floors[m][c]) for m in models), PUBLISHED[c]] for c in cases]
    header = ["training nodes", "K", *(f"{m}, %" for m in models), "the paper's FrFNO, FNO"]
    note = " ".join(f"{m}: {steps(run)}; seed {run['seed']}." for m, run in runs.items())
    note = f"Paper labels. The steps of {note}"
    kept = {model: [[*case, error] for case, error in f.items()] for model, f in floors.items()}
    return Outcome([Table(f"The error floor at {target}²", header, rows, note)], {"floors": kept})
