from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import xarray as xr
from helpers import CPU, metrics, relative

import frfno
from frfno.cli.main import main
from frfno.data.datasets import pairs
from frfno.data.datasets.streams import Streamed
from frfno.data.plan import plan

X = np.arange(16) / 16
RANDOM = np.random.default_rng(0)
PHASES, TIMES = RANDOM.uniform(0, 6, (20, 1, 1)), np.linspace(0, 0.4, 5)
WAVES = np.sin(2 * np.pi * X + PHASES) * np.exp(-TIMES[:, None])  # (sample, time, x)
GENERIC = "model=fno", "equation=generic", "model.width=8", "model.depth=2", "model.modes=4"


def fields(count, nodes, seed=0):
    """A two-phase medium, and a smooth field of other units that follows from it."""
    x = np.linspace(0, 1, nodes)
    a, b, c = np.random.default_rng(seed).uniform(0.2, 0.8, (3, count, 1, 1))
    medium = (x[:, None] - a) ** 2 + (x - b) ** 2 < c / 4
    return medium, 1e4 * (1 + 3 * medium.mean(1, keepdims=True) + medium.mean(2, keepdims=True))


def labels(*settings):
    config = frfno.configure(*GENERIC, *settings)
    return config, replace(plan(config, CPU).sets["train"], rows=np.arange(3))[:]


def test_generic_data_is_learnt_and_tested_on_another_grid(train):
    for name, (x, y) in {"a.pt": fields(60, 12), "b.pt": fields(8, 23, 1)}.items():
        torch.save({"x": torch.tensor(x), "y": torch.tensor(y)}, name)
    keys = "data.keys.u0=x", "data.keys.u=y", "data.test_file=b.pt"
    run = train(*GENERIC, "experiment=main", "data.file=a.pt", *keys, "trainer.max_steps=150")
    x, y = fields(8, 23, 1)
    assert metrics(run)["rel_l2_percent"]["23"] < 100 * relative(y.mean(0) + 0 * y, y) / 3
    u = frfno.load(run).predict(x)
    assert 100 * np.mean(list(map(relative, u, y))) == pytest.approx(
        metrics(run)["rel_l2_percent"]["23"], 1e-3
    )
    main(["predict", f"checkpoint={run}", "u0=b.pt", "u0_key=x", "out=u.npy"])
    assert relative(np.load("u.npy"), u) < 1e-6
    main(["evaluate", f"checkpoint={run}", "out=again"])
    assert metrics(Path("again"))["rel_l2_percent"] == pytest.approx(metrics(run)["rel_l2_percent"])


def pdebench(path):
    with h5py.File(path, "w") as file:
        file.update(
            {"tensor": WAVES, "x-coordinate": X + 1 / 32, "t-coordinate": np.r_[TIMES, 0.5]}
        )


def grouped(path):
    with h5py.File(path, "w") as file:
        for i, wave in enumerate(WAVES):
            file.update(
                {f"{i:04}/data": wave[..., None], f"{i:04}/grid/x": X, f"{i:04}/grid/t": TIMES}
            )


LAYOUTS = {
    "a.pt": (
        lambda p: torch.save({"x": torch.tensor(WAVES[:, 0]), "y": torch.tensor(WAVES)}, p),
        "data.keys.u0=x data.keys.u=y",
        1,
    ),
    "a.hdf5": (pdebench, "data.keys.u=tensor", 0.4),
    "b.h5": (grouped, "data.keys.u=data", 0.4),
    "a.mat": (
        lambda p: scipy.io.savemat(
            p, {"a": WAVES[:, 0], "u": WAVES[:, 1:].swapaxes(1, 2).repeat(2, 2)}
        ),
        "data.keys.u0=a data.snapshots=4",
        1,
    ),
    "a.nc": (
        xr.DataArray(WAVES, {"t": TIMES, "x": X}, ("case", "t", "x"), "u")[..., ::-1].T.to_netcdf,
        "",
        0.4,
    ),
    "a.npz": (lambda p: np.savez(p, u=WAVES.T), "data.axes=x,t,batch", 1),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_trajectories_as_others_store_them(name):
    write, keys, horizon = LAYOUTS[name]
    write(name)
    config, found = labels(f"data.file={name}", "equation.walls=periodic", *keys.split())
    assert (
        relative(found.u[:, :, 0], WAVES[:3, 1:])
        < 1e-6
        > relative(found.problem.u0[:, 0], WAVES[:3, 0])
    )
    assert config.data.snapshots == 4 and found.problem.equation.horizon == horizon
    assert found.problem.equation.lengths is None


def test_a_known_equation_takes_its_orders_from_the_config_and_pairs_at_one_time(train):
    pdebench("a.h5")
    known = "equation=burgers_periodic", "equation.ndim=1", "data.file=a.h5", "data.keys.u=tensor"
    run = train(
        *known, "data.alpha=1", "data.s=1", "data.nu=0.01", "data.time=0.2", "model=two_level"
    )
    model = frfno.load(run)
    assert model.equation.horizon == 0.2 and not model.timed and model.ranges["alpha"] == [1, 1]
    assert model.predict(WAVES[0, 0], outside="solve").shape == (16,)


@pytest.mark.parametrize("nu", [0.5, np.ones((20, 16))])
def test_a_second_nu_is_refused(nu, refused):
    np.savez("a.npz", u0=WAVES[:, 0], u=WAVES[:, 1], nu=nu, alpha=1.0, s=1.0)
    known = "equation=burgers_periodic", "equation.ndim=1", "model=two_level", "data.file=a.npz"
    assert "data.nu has no effect" in refused("train", *known, "data.nu=2")


def test_several_files_further_inputs_and_other_channels(train):
    x, y = fields(12, 9)
    for i in range(2):
        np.savez(f"part{i}.npz", u0=x[i::2], f=y[i::2], g=y[0], u=np.stack([y, -y], 1)[i::2])
    run = train(*GENERIC, "data.file=part*.npz", "data.keys.extra=[f,g]")
    model = frfno.load(run)
    assert metrics(run)["budget"]["samples"] == 10
    assert model.predict(x[:3], extra=np.stack([y[:3], y[[0] * 3]], 1)).shape == (3, 2, 9, 9)
    with pytest.raises(ValueError, match="2 further field"):
        model.predict(x[:3])
    np.save("u0.npy", x), np.save("u.npy", y)
    assert relative(labels("data.file=[u0.npy,u.npy]")[1].u[:, 0, 0], y[:3]) < 1e-7


def test_streamed_data_trains_to_the_same_weights(train, monkeypatch):
    pdebench("a.h5")
    settings = *GENERIC, "data.file=a.h5", "data.keys.u=tensor"
    whole = frfno.load(train(*settings, name="whole"))
    monkeypatch.setattr(pairs, "IN_MEMORY", 400)
    monkeypatch.setattr("frfno.data.datasets.streams._PIECE", 400)
    assert isinstance(plan(frfno.configure(*settings), CPU).train(), Streamed)
    streamed = frfno.load(train(*settings, name="streamed"))
    assert streamed.ranges == whole.ranges
    assert relative(*(model.predict(WAVES[:, 0]) for model in (streamed, whole))) < 1e-4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("equation=generic model=fno", "needs a known equation"),
        ("equation=generic data.file=a.h5 data.keys.u=tensor", "use fno"),
        ("equation=generic model=fno data.file=a.h5", "data.keys.u=y"),
        (
            "equation=generic model=fno data.file=a.h5 data.keys.u=tensor data.time=0.25",
            "nearest is",
        ),
        (
            "equation=generic model=fno data.file=a.h5 data.keys.u=tensor data.snapshots=3",
            "does not divide",
        ),
        (
            "equation=burgers_periodic equation.ndim=1 data.file=a.h5 data.keys.u=tensor",
            "equation.horizon=0.4",
        ),
        (
            "equation=burgers_periodic equation.ndim=1 data.file=a.h5 data.keys.u=tensor "
            "data.time=0.2",
            "data.nu=1",
        ),
        ("data.keys.u=y", "no effect without data.file"),
        ("resolution.train=60000", "resolution.train=60000 would need about"),
        ("resolution.evaluate=[17,90001]", "resolution.evaluate=90001"),
        ("experiment=accurate data.samples=100000000", "data.samples=100000000"),
        ("model.width=20000", "model.width=20000"),
        ("model.modes=9000", "model.modes=9000"),
    ],
)
def test_what_cannot_work_is_refused_at_once(settings, message, refused):
    pdebench("a.h5")
    assert message in refused("train", *settings.split())


@pytest.mark.parametrize("dtype", [int, float])
def test_times_that_are_whole_numbers_are_times(dtype, refused):
    arrays = {"u0": WAVES[:, 0], "u": WAVES[:, 1:], "t": np.arange(1, 5, dtype=dtype)}
    np.savez("a.npz", **arrays)
    assert labels("data.file=a.npz")[1].problem.equation.horizon == 4
    assert labels("data.file=a.npz", "data.time=2")[1].problem.equation.horizon == 2
    known = "equation=burgers_periodic", "equation.ndim=1", "data.file=a.npz"
    assert "equation.horizon=4" in refused("train", *known)
    np.savez("a.npz", **arrays, horizon=0.4)  # they are steps after all
    assert labels("data.file=a.npz")[1].problem.equation.horizon == 0.4


def test_the_wells_layout(refused, train):
    tracer, flow = RANDOM.random((12, 4, 8, 6)), RANDOM.random((12, 4, 8, 6, 2))
    stress, depth = RANDOM.random((12, 4, 8, 6, 2, 2)), RANDOM.random((8, 1))
    with h5py.File("w.hdf5", "w") as file:
        file.update({"dimensions/time": np.arange(4), "scalars/alpha": -np.arange(12.0)})
        file.update({"dimensions/r": np.arange(8) / 4, "dimensions/theta": np.arange(6) / 6})
        file["dimensions"].attrs["spatial_dims"] = ["r", "theta"]
        for dim, kind in ("r", "WALL"), ("theta", "PERIODIC"):
            group = file.create_group(f"boundary_conditions/{dim}")
            group.attrs.update(bc_type=kind, associated_dims=[dim])
        file.update({"t0_fields/tracer": tracer, "t1_fields/flow": flow, "t2_fields/S": stress})
        file["t0_fields/depth"] = depth
        flags = {"sample_varying": False, "time_varying": False, "dim_varying": [True, False]}
        file["t0_fields/depth"].attrs.update(flags)
    keys = (
        "data.file=w.hdf5",
        "data.keys.u=[tracer,flow,S]",
        "data.keys.extra=[depth,scalars/alpha]",
    )
    found = labels(*keys)[1]
    equation, extra = found.problem.equation, found.problem.extra
    assert (equation.walls, equation.horizon) == (("neumann", "periodic"), 3)
    whole = np.concatenate([tracer[..., None], flow, stress.reshape(12, 4, 8, 6, 4)], -1)
    assert relative(found.u, np.moveaxis(whole, -1, 2)[:3, 1:]) < 1e-7
    assert relative(extra[2, 0, :, 3:4], depth) < 1e-7 and (extra[2, 1] == -2).all()
    assert (found.problem.alpha == 1).all()
    assert frfno.load(train(*GENERIC, *keys)).equation == equation
    assert "contradicts" in refused("train", *GENERIC, *keys, "equation.walls=periodic")


def test_weights_do_not_choose_the_files_that_evaluate_uses(train, refused, tmp_path):
    np.savez("a.npz", u=WAVES)
    frfno.load(train(*GENERIC, "data.file=a.npz")).save("downloaded.safetensors")
    assert "trust_paths=true" in refused("evaluate", "checkpoint=downloaded.safetensors")
    for i, key in enumerate(["trust_paths=true", "data.file=a.npz"]):
        main(["evaluate", "checkpoint=downloaded.safetensors", key, f"out={i}"])
        assert (
            metrics(tmp_path / str(i))["rel_l2_percent"]
            == metrics(tmp_path / "run")["rel_l2_percent"]
        )
    model = frfno.load(train("model.width=4", name="solved"))
    model.config["paths"]["data"] = "chosen"
    model.save("downloaded.safetensors")
    main(["evaluate", "checkpoint=downloaded.safetensors", "out=2"])
    assert Path("data").is_dir() and not Path("chosen").exists()
