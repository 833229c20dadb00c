import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from helpers import CPU, EQUATIONS, ROOT, arguments, metrics, published, relative, weights

import frfno
from frfno.cli import compose
from frfno.cli.main import main
from frfno.data.plan import plan
from frfno.evaluation.metrics import relative_l2
from frfno.solver.uniform.integration import integrate
from frfno.solver.uniform.schemes import SCHEMES
from frfno.surrogate.loading import read_checkpoint
from frfno.surrogate.models import MODELS
from frfno.training import losses
from frfno.training.batches import Batches
from frfno.training.config import check
from frfno.training.soap import SOAP

PRESETS = [
    f"{path.parent.name}={path.stem}"
    for path in sorted((ROOT / "conf").glob("*/*.yaml"))
    if path.parent.name != "domain" and path.stem != "generic"  # which needs a file
]
ONE_GRID = "evaluation.grids=1"
pytestmark = pytest.mark.filterwarnings("ignore::frfno.ExtrapolationWarning")


@pytest.mark.parametrize("preset", [*PRESETS, "resolution=33"])
def test_every_preset_composes(preset):
    needs = {
        "ablation=diagonal_propagator": ["equation=coupled"],
        "equation=formula": ["equation.terms=-u"],
        "dimension=0d": ["equation=formula", "equation.terms=-u"],
    }
    config = compose.fresh([preset, *needs.get(preset, [])])
    check(config)
    assert json.loads(json.dumps(config)) == config


def test_the_default_is_the_papers_protocol():
    config = compose.fresh(["model=frfno", "equation=burgers"])
    assert config["resolution"] == {"train": 17, "evaluate": [17, 65, 129], "mix": None}
    assert (config["trainer"]["max_steps"], config["data"]["batch_size"]) == (8000, 64)
    assert (config["labels"]["kind"], config["model"]["padding"]) == ("paper", "fixed")
    assert not config["data"]["augment"]


@pytest.mark.parametrize("model", MODELS)
def test_a_run_is_whole_and_its_checkpoint_restores_its_predictions(train, cache, model):
    run = train(f"model={model}", "equation=coupled", "model.width=8")
    record = metrics(run)
    assert {"config.yaml", "fields.png", "loss.png", "phase.png"} <= {p.name for p in run.iterdir()}
    assert (record["budget"]["steps"], record["seed"], record["labels"]) == (
        10,
        0,
        "accurate" if model == "two_grid" else "paper",
    )
    assert torch.load(run / "checkpoints/last.ckpt", weights_only=True)["global_step"] == 10
    for labels in plan(record["config"], CPU).evaluation("test"):
        u = frfno.load(run).predict(*arguments(labels.problem))
        stored = record["per_sample_percent"][str(u.shape[-1])]
        assert relative(100 * relative_l2(u, labels.u[:, 0]), stored) < 1e-5


@pytest.mark.parametrize("name", EQUATIONS)
def test_every_equation_trains(train, name):
    model, labels = [("frfno", "paper"), ("duhamel", "accurate")][EQUATIONS.index(name) % 2 - 1]
    steps = "trainer.max_steps=30", "model.width=8", ONE_GRID
    run = train(f"equation={name}", f"model={model}", f"labels={labels}", *steps)
    record, state = metrics(run), read_checkpoint(run / "checkpoints/last.ckpt")["callbacks"]
    assert state["Supervisor"]["curves"]["loss"][-1][1] < state["Supervisor"]["first_loss"]
    assert ("speed_rel_l2_percent" in record) == ("navier" in name)
    assert bool(record["label_error_percent"]) == (labels == "accurate")


@pytest.mark.parametrize("model", ["frfno", "duhamel", "pino"])
def test_a_space_time_model_answers_for_any_time(train, model):
    run = train("experiment=[space_time,smoke]", f"model={model}", "model.width=8", ONE_GRID)
    assert len(metrics(run)["by_time_percent"]["17"]) == 5
    given = arguments(published("burgers", 17))
    early, late = (frfno.load(run).predict(*given, time=t) for t in (0.004, 0.015))
    assert relative(early, late) > 0
    if model != "pino":
        truth = frfno.solve(frfno.equation("burgers", horizon=0.004), *given)
        assert relative(early, truth) < relative(late, truth)


@pytest.mark.parametrize("model", ["frfno", "duhamel", "pino", "pdno", "cno"])
def test_bf16_training_stays_near_full_precision(train, model):
    settings = f"model={model}", "model.width=8", ONE_GRID
    half, full = (
        train(*settings, f"trainer.precision={p}", name=p) for p in ("bf16-mixed", "32-true")
    )
    assert not torch.equal(weights(half), weights(full))
    assert metrics(half)["rel_l2_percent"] == pytest.approx(
        metrics(full)["rel_l2_percent"], rel=0.1
    )


def test_evaluate_repeats_the_run_and_takes_other_truths(train, tmp_path, capsys):
    run = train("model.width=8")
    main(["evaluate", f"checkpoint={run}", "out=same"])
    assert metrics(tmp_path / "same")["rel_l2_percent"] == metrics(run)["rel_l2_percent"]
    main(
        [
            "evaluate",
            f"checkpoint={run}",
            "out=other",
            "labels=accurate",
            "evaluation.rollout=2",
            ONE_GRID,
        ]
    )
    other = metrics(tmp_path / "other")
    main(["evaluate", f"checkpoint={run}", "out=near", "experiment=near_integer", ONE_GRID])
    assert min(metrics(tmp_path / "near")["orders"]["s"]) >= 0.9
    assert "against accurate labels" in capsys.readouterr().out

    model, config = frfno.load(run), other["config"]
    problem = plan(config, CPU).evaluation("test")[0].problem
    u0, *rest = arguments(problem)
    twice = model.predict(model.predict(u0, *rest), *rest)
    truth = frfno.solve(frfno.equation("burgers", horizon=0.03), u0, *rest)
    expected = 100 * float(relative_l2(twice, truth).mean())
    assert other["rollout_rel_l2_percent"]["17"] == pytest.approx(expected, rel=1e-4)


def test_batches_depend_on_seed_and_step_alone(cache):
    def batch(*settings, step=3, rank=0, ranks=1):
        config = compose.fresh(["experiment=smoke", f"paths.data={cache}", *settings])
        made = plan(config, CPU)
        return Batches(made.train(), made.batches, config["seed"], made.fields_per_pair).at(
            step, rank, ranks
        )

    whole = batch("model=frfno")
    assert len(set(whole.problem.alpha.tolist())) == 1 and len(whole.target.unique(dim=0)) == 4
    assert torch.equal(whole.target, batch("model=cno").target)
    assert not torch.equal(whole.target, batch("seed=1").target)
    assert not torch.equal(whole.target, batch(step=4).target)
    parts = [batch(rank=rank, ranks=3) for rank in range(3)]
    assert all(torch.equal(part.target, whole.target[i::3]) for i, part in enumerate(parts))
    assert [part.weight for part in parts] == [1.5, 0.75, 0.75]


@pytest.mark.parametrize("name", ["burgers", "coupled", "navier_stokes_2d"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_pinos_residuals_vanish_on_the_solvers_solution(name, scheme):
    problem = published(name, 16).discretised(accurate=scheme == "accurate")
    solution = integrate(problem, SCHEMES[scheme], 400)

    def size(u):
        return (
            losses.last_step_residual(problem, u, solution.history, solution.kappa).norm()
            / u.norm()
        )

    assert size(solution.u[0]) < 2e-5 and size(1.01 * solution.u[0]) > 5e-3


def test_the_space_time_residual_vanishes_on_l1_steps():
    problem = published("diffusion", 16).discretised(accurate=False)
    problem = replace(problem, nu=torch.ones_like(problem.nu))
    u = frfno.solve("diffusion", *arguments(problem), scheme="paper", steps=5, snapshots=5)
    assert losses.trajectory_residual(problem, u).abs().max() < 1e-12
    assert losses.trajectory_residual(problem, u.flip(0)).abs().max() > 1e-2


def test_soap_beats_adam_on_a_rotated_ill_conditioned_problem():
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(12, 12)).Q * torch.logspace(0, -2, 12)
    target, results = torch.randn(6, 12), []
    for kind in (SOAP, torch.optim.Adam):
        w = torch.zeros(6, 12, requires_grad=True)
        optimizer = kind([w], lr=0.03)
        for _ in range(300):
            optimizer.zero_grad()
            ((w - target) @ mixing).square().sum().backward()
            optimizer.step()
        results.append(relative(w, target))
    assert results[0] < results[1] / 3


def test_a_diverged_run_stops_and_keeps_a_good_checkpoint(refused, cache, tmp_path):
    common = "experiment=smoke", f"paths.data={cache}", "hydra.run.dir=run", "model.width=8"
    message = refused("train", *common, "optimizer.lr=1e6", "trainer.checkpoint_every=5")
    assert "diverged" in message and "optimizer.lr" in message
    assert read_checkpoint(tmp_path / "run/checkpoints/last.ckpt")["global_step"] == 0
    assert weights("run").abs().max() < 10
    assert not (tmp_path / "run/metrics.json").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("model=frnfo", "frfno"),
        ("equation=heat", "burgers"),
        ("optimizer.rate=1", "optimizer.rate"),
        ("optimizer.lr=-1", "optimizer.lr=-1"),
        ("seed=x", "seed='x'"),
        ("data.alpha=[0.5,2.5]", "(0, 2]"),
        ("model.padding=wide", "fixed or proportional"),
        ("model.width=0", "model.width=0"),
        ("equation.horizon=0", "horizon=0"),
        ("model=fno ablation=no_base", "use it with frfno"),
        ("ablation=diagonal_propagator", "equation=coupled"),
        ("model=cno equation=navier_stokes_3d", "use frfno, fno, duhamel"),
        ("checkpoint=nowhere", "does not exist"),
        ("resume=nowhere", "not a run folder"),
    ],
)
def test_bad_settings_are_refused_before_any_labels(refused, tmp_path, settings, message):
    assert message in refused("train", *settings.split())
    assert not (tmp_path / "data").exists()


def test_a_folder_with_another_run_is_not_overwritten(train, refused, cache):
    before = weights(train("model.width=8", ONE_GRID))
    assert "seed=0" in refused("train", "experiment=smoke", "hydra.run.dir=run", "seed=1")
    assert "optimizer.lr" in refused("train", "resume=run", "optimizer.lr=0.5")
    assert torch.equal(weights("run"), before)


def test_a_released_run_resumes_and_its_config_runs_no_code(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "trap.py").write_text("open('ran', 'w').close()")
    config = yaml.safe_load((tmp_path / "run/config.yaml").read_text())
    (tmp_path / "run/config.yaml").write_text(yaml.safe_dump(config | {"plugin": "trap.py"}))
    main(["train", "resume=run", "trainer.max_steps=14"])
    assert metrics(tmp_path / "run")["budget"]["steps"] == 14
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
def test_exported_pairs_train_and_fine_tune(tmp_path, cache, suffix):
    pairs = f"my pairs, [a=1] é{suffix}"
    made = "experiment=smoke", "labels=accurate", "data.samples=20", "equation.beta=4.0"
    main(["labels", *made, f"paths.data={cache}", f"export={pairs}"])
    common = "train", f"data.file={pairs}", "data.batch_size=8"
    main([*common, "model=fno", "model.width=8", "trainer.max_steps=2", "hydra.run.dir=new"])
    record = metrics(tmp_path / "new")
    assert (record["labels"], record["budget"]["samples"], len(record["orders"]["s"])) == (
        "file",
        16,
        2,
    )
    if suffix == ".h5":
        main(["evaluate", "checkpoint=burgers", f"data.file={pairs}", "out=before"])
        main(
            [
                *common,
                "checkpoint=burgers",
                "trainer.max_steps=60",
                "optimizer.lr=1e-3",
                "hydra.run.dir=tuned",
            ]
        )
        before, after = (
            metrics(tmp_path / name)["rel_l2_percent"]["17"] for name in ("before", "tuned")
        )
        assert after < before


def test_faulty_pairs_are_refused(refused):
    u = np.pad(np.ones((4, 7, 7)), [(0, 0), (1, 1), (1, 1)])
    good = {"u0": u, "nu": 1.0, "alpha": 0.8, "s": 0.6, "u": u}
    for change, message in [
        ({"u": u * np.nan}, "finite"),
        ({"u": u[:3]}, "shape"),
        ({"horizon": 1}, "equation.horizon=1"),
        ({"version": 2}, "newer"),
    ]:
        np.savez("pairs.npz", **good | change)
        assert message in refused("train", "data.file=pairs.npz")
    np.savez("pairs.npz", u0=u)
    assert "lacks nu, alpha, s, u" in refused("train", "data.file=pairs.npz")
