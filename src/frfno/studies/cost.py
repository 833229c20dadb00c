"""The work-precision diagram, the time per query, and the break-even number of queries."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

from frfno import equations
from frfno.data.labels import Labels
from frfno.equations.problem import Fields
from frfno.evaluation import figures
from frfno.evaluation.metrics import relative_l2
from frfno.evaluation.record import hardware
from frfno.evaluation.tables import Table, figure
from frfno.solver.uniform.integration import integrate
from frfno.solver.uniform.schemes import SCHEMES
from frfno.solver.uniform.stability import published_steps
from frfno.studies import main
from frfno.studies.fast_answers import by_solver, by_two_grids, fresh, predicted
from frfno.studies.harness import work_precision
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import machine
from frfno.studies.harness.timing import interleaved
from frfno.studies.harness.work_precision import Point, seconds_at
from frfno.surrogate.loading import load
from frfno.surrogate.surrogate import Surrogate
from frfno.training.devices import claim_device

COST = "3 minutes on an idle machine; and the FrFNO run of main"
ACCURATE_SETTINGS = (
    (17, 4),
    (33, 8),
    (49, 16),
    (65, 16),
    (65, 24),
    (97, 24),
    (97, 32),
    (129, 32),
    (129, 48),
)
TOLERANCE_SETTINGS = (33, 1e-2), (65, 1e-2), (97, 1e-2), (129, 1e-2)
TWO_LEVEL_GRIDS = 65, 129
# The paper's RTX 3090: the nonlinear solver and FrFNO for one query, and the break-even count.
_PAPER = {17: "1.73 s, 13.4 ms, 164", 65: "6.98 s, 12.0 ms, 40", 129: "13.9 s, 13.9 ms, 20"}


def run(bench: Bench) -> Outcome:
    device, nodes = claim_device(bench.config().trainer), bench.pick(129, 129, 33)
    truth = bench.plan("labels=accurate", f"resolution.evaluate=[{nodes}]").evaluation("test")[0]
    models = {
        "FrFNO": load(main.train(bench, "frfno").folder, device),
        "two-level": load("two_level/burgers", device),
    }
    keep, coarse = bench.pick(None, None, 2), bench.pick((32, 64), (32, 64), (8,))
    methods: dict[tuple[str, str], work_precision.Method] = {
        **work_precision.solvers("accurate", ACCURATE_SETTINGS[:keep]),
        **work_precision.to_tolerance(TOLERANCE_SETTINGS[:keep]),
        **work_precision.solvers("paper", [(17, 25), (33, 50), (65, 100)][:keep]),
        **work_precision.surrogates("FrFNO", models["FrFNO"], [17, 129][:keep]),
        **{("two grids", f"from {n + 1}²"): partial(by_two_grids, intervals=n) for n in coarse},
        **work_precision.surrogates("two-level", models["two-level"], TWO_LEVEL_GRIDS[:keep]),
    }
    points = work_precision.measure(methods, truth.to(device), rounds=bench.pick(5, 3, 1))
    _diagram(bench, points, nodes)
    rows = [[p.family, p.setting, figure(p.error), str(p.single), str(p.batched)] for p in points]
    header = ["method", "run at", "error, %", "one at a time", f"in a batch of {len(truth)}"]
    note = (
        "Test cases against accurate labels. Medians per query, with the range of the rounds, on "
        f"{machine(hardware(device))}."
    )
    tables = [
        Table(f"Answers at {nodes}²", header, rows, note),
        _at_equal_error(points, models),
        _on_the_wide_family(bench, models["two-level"], nodes, coarse),
        _per_query(bench, truth.to(device), models["FrFNO"]),
    ]
    return Outcome(tables, {"points": [asdict(point) for point in points]})


def _on_the_wide_family(
    bench: Bench, model: Surrogate, nodes: int, coarse: tuple[int, ...]
) -> Table:
    problem = fresh(bench, ("equation=burgers",), bench.pick(32, 32, 2), nodes)
    work = {"the solver": partial(by_solver, problem)}
    for n in coarse:
        work[f"a solve at {n + 1}²"] = partial(by_solver, problem, n)
        work[f"two grids from {n + 1}²"] = partial(by_two_grids, problem, n)
    methods: dict[str, Callable[[], Fields]] = {
        **work,
        "two-level": lambda: model.answer(problem),
        "predict": lambda: predicted(problem)[0],
    }
    found = {name: method() for name, method in methods.items()}
    errors = {name: 100 * relative_l2(u, found["the solver"]) for name, u in found.items()}
    rows = [
        [
            name,
            *(figure(float(v)) for v in (errors[name].mean(), errors[name].max())),
            str(t.per(len(problem))),
        ]
        for name, t in interleaved(methods, bench.pick(3, 2, 1), warm_up=False).items()
    ]
    header = ["method", "error, %", "worst", f"in a batch of {len(problem)}"]
    return Table(
        "The same on the wide family", header, rows, "Against the solver on the same grid."
    )


def _diagram(bench: Bench, points: list[Point], nodes: int) -> None:
    with figures.canvas(bench.out / "work_precision.png", 1, 2, (4.8, 3.8)) as (panels,):
        for axes, mode, title in zip(
            panels, ("single", "batched"), ("One query", "In a batch"), strict=True
        ):
            for family in dict.fromkeys(point.family for point in points):
                line = work_precision.front(points, family, mode)
                style = "s--" if "solver" in family else "o-"
                axes.loglog(*zip(*line, strict=True), style, label=family, markersize=4)
            axes.set(title=title, xlabel="time per query (ms)", ylabel=f"error at {nodes}² (%)")
            axes.grid(alpha=0.3)
        panels[0].legend(fontsize=8)


def _break_even(model: Surrogate, ours: float, theirs: float) -> str:
    parts = [part for part in model.modules() if isinstance(part, Surrogate)]
    offline = sum(sum(part.provenance["timings"].values()) for part in parts)
    return f"{float(f'{offline / (theirs - ours):.2g}'):,.0f}" if theirs > ours else "never"


def _at_equal_error(points: list[Point], models: dict[str, Surrogate]) -> Table:
    rows = []
    for point in (point for point in points if point.family in models):
        row = [point.family, point.setting, figure(point.error)]
        for mode in ("single", "batched"):
            if (theirs := seconds_at(points, "accurate solver", point.error, mode)) is None:
                row += ["no solver setting tried is as accurate", ""]
                continue
            ours = getattr(point, mode).median
            row += [f"{theirs / ours:.2g}×", _break_even(models[point.family], ours, theirs)]
        rows.append(row)
    header = [
        "model",
        "run at",
        "error, %",
        "speed-up, one",
        "break-even",
        "speed-up, batch",
        "break-even",
    ]
    note = (
        "The solver's time is interpolated between its settings. Break-even is the queries that "
        "repay the model's labels and training."
    )
    return Table("Against the accurate solver at the same error", header, rows, note)


def _per_query(bench: Bench, truth: Labels, model: Surrogate) -> Table:
    rows, linear = [], equations.equation("burgers", beta=0.0)
    for nodes, size in bench.pick(
        [(17, 48), (65, 16), (129, 4)], [(17, 48), (65, 16), (129, 4)], [(17, 2)]
    ):
        batch = truth.sampled(linear.grid(nodes)).problem[:size]
        one, steps = batch[:1], published_steps(batch.grid)
        cases = {"linear": replace(one, equation=linear), "one": one, "batch": batch}
        work = {
            key: partial(integrate, case, SCHEMES["paper"], steps) for key, case in cases.items()
        }
        times = interleaved(work, bench.pick(3, 1), warm_up=False)
        times |= interleaved({"model": partial(model.answer, one)}, 9)
        ours, theirs = times["model"].median, times["one"].median
        seconds = times["linear"].median, theirs, times["batch"].median / len(batch), ours
        cells = [f"{figure(1e3 * t)} ms" for t in seconds]
        rows.append(
            [f"{nodes}², {steps} steps", *cells, _break_even(model, ours, theirs), _PAPER[nodes]]
        )
    header = ["", "linear solver", "solver", "solver, batched", "FrFNO", "break-even"]
    note = "The paper's scheme at its published steps, whatever the error of either side."
    return Table(
        "Per query, as the paper counts",
        [*header, "the paper's solver, FrFNO, break-even"],
        rows,
        note,
    )
