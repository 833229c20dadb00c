import json
import pickle
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import relative, smooth

import frfno
from frfno.cli.main import main
from frfno.files import queries, writers
from frfno.files.binary.containers import open_container
from frfno.files.text.grids import read_text

U0, NU = smooth((17, 21))
BATCH = np.stack([smooth((17, 21), seed)[0] for seed in range(5)])
ORDERS = "alpha=0.8", "s=0.6"
SOLVE = "solve", "equation=burgers", *ORDERS, "steps=8"


def expected(u0=U0, nu=NU, alpha=0.8):
    return frfno.solve("burgers", u0, nu, alpha, 0.6, steps=8)


def hdf5(path, array, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        file["fields/a"] = array.T if matlab else array
        file["x"], file["note"] = np.arange(17.0), "text"
    if matlab:
        with Path(path).open("rb+") as file:
            file.write(b"MATLAB 7.3 MAT-file")


def npy(path, array):
    with Path(path).open("wb") as file:
        np.save(file, array)


SAVERS = {
    "a.npy": npy,
    "A.NPY": npy,
    "fortran.npy": lambda p, a: npy(p, np.asfortranarray(a)),
    "big.npy": lambda p, a: npy(p, a.astype(">f8")),
    "a.npz": lambda p, a: np.savez_compressed(p, field=a, x=np.arange(17), t=0.0),
    "a.mat": lambda p, a: scipy.io.savemat(
        p, {"field": a, "x": np.arange(17), "t": 0.0, "by": "me"}
    ),
    "v73.mat": lambda p, a: hdf5(p, a, matlab=True),
    "my data, [v=2] é.h5": hdf5,
}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(queries, "_CHUNK_VALUES", 2 * U0.size)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("u0", [U0, BATCH, BATCH[:, None]], ids=["one", "batch", "component"])
def test_every_container_streams_to_the_same_result(small_chunks, name, u0):
    SAVERS[name](name, u0)
    np.savetxt("NU.CSV", NU, delimiter=",")
    main([*SOLVE, f"u0={name}", "nu=NU.CSV", "out=u.npy"])
    assert np.load("u.npy").shape == u0.shape
    assert relative(np.load("u.npy"), expected(u0)) < 1e-13


@pytest.mark.parametrize("out", ["u.npz", "u.MAT", "large.mat", "u.h5", "u.csv", "new/u.txt"])
def test_out_has_the_format_of_its_extension(small_chunks, monkeypatch, out):
    u0 = U0 if out.endswith(("csv", "txt")) else BATCH
    np.save("u0.npy", u0)
    if out == "large.mat":
        monkeypatch.setattr(writers, "_LARGEST_CLASSIC_MAT", 0)
    main([*SOLVE, "u0=u0.npy", "nu=1.5", f"out={out}"])
    readers = {
        "u.npz": lambda: np.load(out)["u"],
        "u.MAT": lambda: scipy.io.loadmat(out)["u"],
        "large.mat": lambda: h5py.File(out)["u"][()].T,
        "u.h5": lambda: h5py.File(out)["u"][()],
        "u.csv": lambda: np.loadtxt(out, delimiter=","),
        "new/u.txt": lambda: np.loadtxt(out),
    }
    assert relative(readers[out](), expected(u0, 1.5)) < 1e-13
    if u0.ndim == 2:
        assert (read_text(Path(out), 2) == readers[out]()).all()
    else:
        with open_container(Path(out)) as arrays:
            assert (arrays["u"].read() == readers[out]()).all()


@pytest.mark.parametrize("nu", [np.stack([NU * (1 + i) for i in range(5)]), np.arange(1, 6)])
def test_per_sample_inputs_follow_their_chunk(small_chunks, nu):
    alpha = np.linspace(0.6, 1, 5)
    scipy.io.savemat("all.mat", {"u0": BATCH, "nu": nu, "alpha": alpha})
    main([*SOLVE, "u0=all.mat", "nu=all.mat", "alpha=all.mat", "out=u.npy"])
    assert relative(np.load("u.npy"), expected(BATCH, nu, alpha)) < 1e-13


def test_integer_interior_and_transposed_arrays():
    whole = (3 * U0).round()
    np.save("u0.npy", whole[1:-1, 1:-1].T.astype(">i2"))
    for nu in (NU[1:-1, 1:-1], NU):
        np.save("nu.npy", nu.T)
        main([*SOLVE, "u0=u0.npy", "nu=nu.npy", "out=u.npy", "interior=true", "transpose=true"])
        assert relative(np.load("u.npy").T, expected(whole)[1:-1, 1:-1]) < 1e-13


@pytest.mark.draws
def test_a_system_with_its_own_parameters():
    np.save("u0.npy", BATCH[:2])
    main(
        [
            *SOLVE,
            "equation=coupled",
            "equation.horizon=1e-2",
            "u0=u0.npy",
            "nu=1",
            "out=u.npy",
            "plot=true",
        ]
    )
    truth = frfno.solve(frfno.equation("coupled", horizon=0.01), BATCH[:2], 1, 0.8, 0.6, steps=8)
    assert relative(np.load("u.npy"), truth) < 1e-13 and Path("u.png").read_bytes()[1:4] == b"PNG"


def test_predict_checks_itself_and_warns_once(small_chunks, capsys):
    np.save("u0.npy", BATCH.astype(np.float32))
    main(
        [
            "predict",
            "checkpoint=two_level/burgers",
            "u0=u0.npy",
            "nu=1",
            "alpha=0.45",
            "s=0.6",
            "out=u.npy",
            "check=9",
        ]
    )
    shown, u = capsys.readouterr(), np.load("u.npy")
    with pytest.warns(frfno.ExtrapolationWarning):
        assert (
            u.dtype == np.float32
            and relative(u, frfno.load("two_level/burgers").predict(BATCH, 1, 0.45, 0.6)) < 1e-5
        )
    errors = list(map(relative, u, frfno.solve("burgers", BATCH, 1, 0.45, 0.6)))
    assert f"mean error {100 * np.mean(errors):.3g} %" in shown.out
    assert shown.err.count("outside the trained range") == 1


def test_identify_from_files():
    u0, nu = smooth(33)
    mask = np.random.default_rng(0).random(u0.shape) < 0.3
    np.savez(
        "case.npz",
        u0=u0,
        nu=nu,
        observed=mask * frfno.solve("burgers", u0, nu, 0.8, 0.65),
        mask=mask,
    )
    main(
        [
            "identify",
            "checkpoint=burgers",
            *(f"{k}=case.npz" for k in ("u0", "nu", "observed", "mask")),
            "out=fit.json",
        ]
    )
    fit = json.loads(Path("fit.json").read_text())
    assert (fit["alpha"], fit["s"]) == pytest.approx((0.8, 0.65), abs=0.005)


@pytest.fixture
def faulty():
    np.save("u0.npy", U0)
    np.save("walls.npy", U0 + 1)
    np.save("batch.npy", BATCH)
    np.save("late.npy", BATCH * np.array([1, 1, 1, np.nan, 1])[:, None, None])
    np.save("objects.npy", np.array([[{}] * 5] * 5), allow_pickle=True)
    np.savez("two.npz", first=U0, second=U0)
    Path("pickle.npy").write_bytes(pickle.dumps(U0))
    Path("pickle.pkl").write_bytes(pickle.dumps(U0))
    Path("short.npy").write_bytes(Path("u0.npy").read_bytes()[:-99])
    Path("link.npy").symlink_to("u0.npy")
    with h5py.File("vast.h5", "w") as file:
        file.create_dataset("u0", (10**5, 10**5), "f4", chunks=True)
    Path("u.npy").write_text("earlier result")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("u0=walls.npy", "interior=true"),
        ("u0=two.npz", "first (17, 21), second (17, 21). Choose one, as in u0_key=first"),
        ("u0=two.npz u0_key=third", "holds first"),
        ("u0=objects.npy", "never loaded"),
        ("u0=pickle.npy", "never loaded"),
        ("u0=pickle.pkl", "never loaded"),
        ("u0=short.npy", "cut short"),
        ("u0=vast.h5", "size limit"),
        ("u0=late.npy", "sample 2 of the file"),
        ("u0=missing.npy", "does not exist"),
        ("u0=batch.npy out=u.csv", "cannot hold"),
        ("out=link.npy", "would overwrite the input u0"),
        ("out=u.xyz", "extension"),
        ("nu=-1", "positive"),
        ("nu=batch.npy", "nu has shape"),
        ("alpha=2.5", "(0, 2]"),
        ("aplha=1", "did you mean alpha"),
        ("scheme=best", "accurate, paper"),
        ("equation.beta=1e4", "sample 0"),
    ],
)
def test_bad_input_gets_a_message_and_loses_nothing(
    faulty, small_chunks, refused, settings, message
):
    before = sorted(Path().iterdir())
    assert message in refused(*SOLVE, "u0=u0.npy", "nu=1", "out=u.npy", *settings.split())
    assert sorted(Path().iterdir()) == before
    assert Path("u.npy").read_text() == "earlier result" and (np.load("u0.npy") == U0).all()


def test_solve_takes_a_tolerance_and_snapshots_and_prints_its_estimate(monkeypatch, capsys):
    monkeypatch.setattr("frfno.files.queries._CHUNK_VALUES", 1)
    np.save("u0.npy", BATCH)
    times, common = [1e-5, 0.004], ("solve", "u0=u0.npy", "nu=1", "alpha=0.8", "s=0.6")
    main([*common, "tol=1e-5", "snapshots=[1e-5,0.004]", "out=u.npz", "plot=true"])
    assert float(re.search(r"in time: at most (\S+),", capsys.readouterr().out)[1]) <= 1e-5
    expected = frfno.solve("burgers", BATCH, 1, 0.8, 0.6, tol=1e-7, snapshots=times)
    assert relative(np.load("u.npz")["u"], expected) < 1e-5
    assert np.load("u.npz")["t"].tolist() == times
