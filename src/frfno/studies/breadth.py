"""FrFNO and FNO on the eight further equations."""

from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.studies.bench import Bench, Outcome, Record
from frfno.studies.comparison import by_grid, conditions, finest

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


def run(bench: Bench) -> Outcome:
    names, rows = bench.chosen(list(PUBLISHED)), []
    pairs: dict[str, list[Record]] = {}
    for name in names:
        settings = {model: (f"model={model}", f"equation={name}") for model in ("frfno", "fno")}
        ours, theirs = pairs[name] = [
            bench.train(f"{name}_{model}", *given, experiment="breadth").record
            for model, given in settings.items()
        ]
        grids, steps = " / ".join(ours["rel_l2_percent"]), str(ours["budget"]["steps"])
        paper = ", ".join(map(figure, PUBLISHED[name]))
        rows.append([name, grids, by_grid(ours), by_grid(theirs), paper, steps])
        if "speed_rel_l2_percent" in ours:
            speeds = [by_grid(record, "speed_rel_l2_percent") for record in pairs[name]]
            rows.append([f"{name}, speed", grids, *speeds, "1.41, 3.46" * ("2d" in name), steps])
        if name == "coupled" and bench.budget != "cpu":
            knockout = *settings["frfno"], "ablation=diagonal_propagator"
            record = bench.train("coupled_diagonal", *knockout, experiment="breadth").record
            rows.append(["coupled, diagonal propagator", grids, by_grid(record), "", "5.28", steps])
    with figures.canvas(bench.out / "errors.png", size=(7, 4)) as ((axes,),):
        for i, (model, colour) in enumerate((("FrFNO", "C0"), ("FNO", "C1"))):
            axes.plot(
                [finest(pairs[name][i]) for name in names], names, "o", color=colour, label=model
            )
            published = [PUBLISHED[name][i] for name in names]
            axes.plot(published, names, "x", color=colour, label=f"the paper's {model}")
        axes.set(xscale="log", xlabel="relative L2 error at the finest grid (%)")
        axes.invert_yaxis()
        axes.legend(fontsize=8)
    header = ["equation", "nodes", "FrFNO, %", "FNO, %", "the paper's two, finest grid", "steps"]
    return Outcome([Table("The eight further equations", header, rows, conditions(bench.records))])
