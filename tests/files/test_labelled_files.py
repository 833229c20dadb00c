import base64
import json
import pickle
from pathlib import Path
from xml.etree import ElementTree

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
import xarray as xr
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

import frfno
from frfno.cli import files
from frfno.cli.main import main
from frfno.cli.options import parse
from frfno.cli.solve import OPTIONS

SOLVE = "solve", "nu=1", "alpha=0.8", "s=0.6", "steps=8"
X, Y = np.linspace(0, 1, 17), np.linspace(0, 1, 17)


def exact(x, y):
    x, y = np.meshgrid(x, y, indexing="ij")
    return np.sin(np.pi * x) * np.sin(np.pi * y) * (1 + x) + 0.4 * np.sin(2 * np.pi * x) * np.sin(
        3 * np.pi * y
    )


U = exact(X, Y).round(12)
BATCH = np.stack([U, 0.5 * U.T, -U])
ARRAY = xr.DataArray(U, {"x": X, "y": Y}, ("x", "y"), "u0")
POINTS = [(x, y, U[i, j]) for i, x in enumerate(X) for j, y in enumerate(Y)]


def read(*settings, equation="burgers"):
    """The problem that the solve command would be given."""
    values = parse("", OPTIONS, [*SOLVE[1:], "out=u.npy", *settings])[0]
    with files.open_queries(frfno.equation(equation), values) as queries:
        return queries.problem(slice(0, queries.count))


def rows(values, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in values)


def text(content):
    return lambda path: Path(path).write_text(content)


def packed(path):
    with netCDF4.Dataset(path, "w") as file:
        group = file.createGroup("run")
        for name, values in ("lat", Y[::-1]), ("lon", X):
            file.createDimension(name, 17)
            file.createVariable(name, "f4", name)[:] = values
        variable = group.createVariable("c", "i4", ("lat", "lon"))
        variable.scale_factor, variable.add_offset = 1e-8, 0.25
        variable[:] = U.T[::-1]


def scaled_hdf5(path):
    with h5py.File(path, "w") as file:
        file["field"] = U.T
        for axis, name in enumerate("yx"):
            file[name] = X
            file[name].make_scale()
            file["field"].dims[axis].attach_scale(file[name])


def sparse_73(path):
    matrix = scipy.sparse.csc_array(U)
    with h5py.File(path, "w") as file:
        file.update({"u0/data": matrix.data, "u0/ir": matrix.indices, "u0/jc": matrix.indptr})
        file["u0"].attrs["MATLAB_sparse"] = 17


def octave(name, values):
    return f"# name: {name}\n# type: matrix\n# rows: 17\n# columns: 17\n{rows(values)}\n\n"


WRITERS = {
    "yx.nc": ARRAY.T.to_netcdf,
    "down.nc": ARRAY[::-1].to_netcdf,
    "classic.nc": lambda p: ARRAY.T.to_netcdf(p, format="NETCDF3_CLASSIC"),
    "timed.nc": lambda p: ARRAY.expand_dims(time=pd.to_datetime(["2020-01-01"]), axis=1).to_netcdf(
        p
    ),
    "section.nc": lambda p: ARRAY.rename(y="depth").T.to_netcdf(p),
    "counted.nc": lambda p: ARRAY.assign_coords(x=range(17), y=range(1, 18)).T.to_netcdf(p),
    "moved.nc": lambda p: ARRAY.assign_coords(x=X - 0.5, y=Y + 4e6).to_netcdf(p),
    "packed.nc": packed,
    "scales.h5": scaled_hdf5,
    "struct.mat": lambda p: scipy.io.savemat(
        p, {"run": {"by": "me", "in": {"u0": U, "nu": U + 9}}}
    ),
    "sparse.mat": lambda p: scipy.io.savemat(p, {"A": scipy.sparse.csc_array(U)}),
    "sparse73.mat": sparse_73,
    "mesh.mat": lambda p: scipy.io.savemat(
        p, dict(zip("XY", np.meshgrid(X, Y), strict=True), C=U.T)
    ),
    "octave.mat": text("# Created by Octave\n" + octave("other", U.T) + octave("u0", U)),
    "octave.txt": text(
        f"# name: A\n# type: matrix\n# ndims: 3\n 17 17 1\n{rows(U.T.reshape(-1, 1))}"
    ),
    "tensor.pt": lambda p: torch.save(torch.tensor(U), p),
    "dict.pt": lambda p: torch.save({"data": {"u0": torch.tensor(U), "nu": 1.0}, "by": "me"}, p),
    "pivot.csv": lambda p: ARRAY.T.to_pandas().to_csv(p),
    "pivot_down.csv": lambda p: pd.DataFrame(U[::-1], X[::-1], Y).to_csv(p),
    "both_names.csv": lambda p: ARRAY.T.to_pandas().to_csv(p, index_label="y\\x"),
    "corner.csv": text(rows(np.block([[0, Y], [X[:, None], U]]), ",")),
    "gnuplot_matrix.dat": text(rows(np.block([[17, X], [Y[:, None], U.T]]))),
    "tidy.csv": lambda p: ARRAY.T.to_dataset().assign(nu=2).to_dataframe().to_csv(p),
    "comment.txt": text("# made today\n# y x u\n" + rows((y, x, u) for x, y, u in POINTS)),
    "units.csv": text("Y [mm],X [mm],c (mol/l)\n" + rows(((y, x, u) for x, y, u in POINTS), ",")),
    "units_row.csv": text(
        "y（m）,x,,u,by\nm,m,,K,\n" + rows(((y, x, "", u, "me") for x, y, u in POINTS), ",")
    ),
    "mac.txt": text((octave("other", U.T) + octave("u0", U)).replace("\n", "\r")),
    "wide.txt": lambda p: Path(p).write_text(octave("u0", U) + octave("v", U.T), "utf-16"),
    "jitter.csv": text(rows((x + 1e-12 * np.sin(i), y, u) for i, (x, y, u) in enumerate(POINTS))),
    "rounded.csv": text(rows((round(x, 3), round(y, 3), u) for x, y, u in POINTS)),
    "paraview.csv": text(
        '"u","Points:0","Points:1","Points:2"\n' + rows(((u, x, y, 0) for x, y, u in POINTS), ",")
    ),
    "gnuplot.dat": text(
        "# x y z type\n" + "\n".join(rows((*p, "i") for p in POINTS[i::17]) for i in range(17))
    ),
    "comsol.txt": text(f"% Dimension: 2\n% Grid\n{rows([X, Y])}% Data\n% u (1)\n{rows(U.T)}"),
    "comsol.csv": text(
        "% Nodes: 289\n% y    x    u (mol/m^3) @ t=0\n" + rows((y, x, u) for x, y, u in POINTS)
    ),
    "esri.asc": text(
        f"NCOLS 17\nNROWS 17\nXLLCENTER 5\nYLLCENTER 0\nCELLSIZE 0.0625\n{rows(U.T[::-1])}"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_file_gives_the_field_on_the_unit_square(name, capsys):
    WRITERS[name](name)
    problem = read(f"u0={name}")
    assert np.abs(problem.u0[0, 0].numpy() - U).max() < 1e-7 and problem.equation.lengths is None
    assert len(capsys.readouterr().out.splitlines()) == 1


@given(
    st.permutations(["sample", "x", "y"]),
    st.tuples(st.booleans(), st.booleans()),
    st.tuples(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3)),
    st.sampled_from([None, "int16", "uint8"]),
    st.sampled_from(["NETCDF4", "NETCDF3_64BIT"]),
)
def test_any_order_flip_offset_and_packing_reads_back_the_same(order, flips, place, packing, form):
    (origin, side), steps = place, [slice(None, None, 1 - 2 * flip) for flip in flips]
    coords = {"x": origin + side * X, "y": 2 * side * Y[::2] - origin}
    array = xr.DataArray(BATCH[..., ::2], coords, ("sample", "x", "y"), "c")
    unit = {None: 1e-12, "int16": 1 / 1024, "uint8": 1 / 32}[packing]
    if packing:
        packing = packing if form == "NETCDF4" else "int16"
        array.encoding = {
            "dtype": packing,
            "scale_factor": unit,
            "add_offset": -2.0,
            "_FillValue": 255 if packing == "uint8" else -1,
        }
    array[:, steps[0], steps[1]].transpose(*order).to_netcdf("a.nc", format=form)
    problem = read("u0=a.nc")
    assert np.abs(problem.u0[:, 0].numpy() - BATCH[..., ::2]).max() <= unit
    assert problem.equation.lengths == pytest.approx((side, 2 * side), rel=1e-5)


@pytest.mark.parametrize("out", ["u.nc", "u.cdf", "u.h5", "u.npz", "u.mat", "u.pt"])
def test_results_keep_orientation_and_coordinates_and_say_how_they_were_made(out):
    coords = {"x": ("x", 3 - 2 * X, {"units": "m"}), "y": 2 * Y, "case": [5, 6, 7]}
    given = xr.DataArray(BATCH[:, ::-1], coords, ("case", "x", "y"), "u0").transpose(
        "y", "case", "x"
    )
    given.to_netcdf("u0.nc")
    main([*SOLVE[:-1], "u0=u0.nc", "tol=1e-4", f"out={out}"])
    truth = frfno.solve(frfno.equation("burgers", lengths=(2, 2)), BATCH, 1, 0.8, 0.6, tol=1e-4)
    again = read(f"u0={out}")
    assert relative(again.u0[:, 0], truth) < 1e-12 and again.equation.lengths == (2, 2)
    if out.endswith(("nc", "cdf")):
        result = xr.load_dataset(out)
        assert (
            result.u.dims == given.dims and result.x.units == "m" and result.case.equals(given.case)
        )
        assert (result.equation, result.attrs["tol"], result.alpha) == ("burgers", 1e-4, 0.8)
        assert result.frfno_version == frfno.__version__
    elif out == "u.npz":
        assert json.loads(np.load(out)["about"].item())["s"] == 0.6


def test_a_table_keeps_its_coordinates_in_comments_and_vtk_runs_along_x_first():
    WRITERS["esri.asc"]("a.asc")
    truth = frfno.solve("burgers", U, 1, 0.8, 0.6, steps=8)
    main([*SOLVE, "u0=a.asc", "out=u.csv"])
    assert relative(np.loadtxt("u.csv", delimiter=","), truth.T[::-1]) < 1e-12
    assert relative(read("u0=u.csv").u0[0, 0], truth) < 1e-12
    main([*SOLVE, "u0=a.asc", "out=u.vti"])
    image = ElementTree.parse("u.vti").find("ImageData")
    data = np.frombuffer(base64.b64decode(image.find(".//DataArray").text)[8:], "<f8")
    assert relative(data, truth.T.ravel()) < 1e-12 and image.get("Origin") == "5.0 0.0 0"


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ((np.arange(32) + 0.5) / 32, "cell centres"),
        ((1 - np.cos(np.linspace(0, np.pi, 33))) / 2, "not uniform"),
        (np.linspace(0, 1, 33) ** 1.5, "not uniform"),
    ],
)
def test_other_nodes_are_named_and_resampled_on_request(x, message, refused):
    xr.DataArray(exact(x, Y), {"x": x, "y": Y}, ("x", "y"), "u0").to_netcdf("a.nc")
    said = refused(*SOLVE, "u0=a.nc", "out=u.npy")
    assert message in said and "resample=true" in said
    main([*SOLVE[:-1], "u0=a.nc", "out=u.npy", "resample=true"])
    fine = np.linspace(0, 1, 257)
    truth = frfno.solve("burgers", exact(fine, Y), 1, 0.8, 0.6)
    assert (
        relative(np.load("u.npy"), [[np.interp(at, fine, line) for line in truth.T] for at in x])
        < 5e-3
    )


def test_a_repeated_periodic_end_and_a_batch_along_the_last_axis(refused):
    ring = np.sin(2 * np.pi * X + 1)[:, None] * np.cos(2 * np.pi * Y + 2)
    np.save("a.npy", ring)
    periodic = *SOLVE, "equation=burgers_periodic", "out=u.npy"
    assert "repeats its first entry" in refused(*periodic, "u0=a.npy")
    main([*periodic, "u0=a.npy", "resample=true"])
    truth = frfno.solve("burgers_periodic", ring[:-1, :-1], 1, 0.8, 0.6, steps=8)
    assert relative(np.load("u.npy"), np.pad(truth, (0, 1), "wrap")) < 1e-12
    scipy.io.savemat("a.mat", {"u0": ring[:-1, :-1, None] * np.linspace(1, 0.5, 5)})
    assert "axes=x,y,batch" in refused(*periodic, "u0=a.mat")
    main([*periodic, "u0=a.mat", "axes=x,y,batch"])
    assert relative(np.load("u.npy")[..., 0], truth) < 1e-12


def test_blocks_columns_of_orders_and_the_tail_of_a_bump(capsys):
    Path("a.txt").write_text("\n".join(map(rows, BATCH)))
    Path("orders.csv").write_text("s,alpha\n0.5,0.8\n0.6,0.85\n0.7,0.9\n")
    Path("nu.txt").write_text("0,8\n1,5\n2\n")
    problem = read("u0=a.txt", "alpha=orders.csv", "s=orders.csv", "nu=nu.txt")
    assert relative(problem.u0[:, 0], BATCH) == 0 and problem.nu[:, 0, 0, 0].tolist() == [
        0.8,
        1.5,
        2,
    ]
    assert (problem.alpha.tolist(), problem.s.tolist()) == ([0.8, 0.85, 0.9], [0.5, 0.6, 0.7])
    np.save("bump.npy", np.exp(-30 * ((X[:, None] - 0.5) ** 2 + (Y - 0.5) ** 2)))
    main([*SOLVE, "u0=bump.npy", "out=u.npy"])
    assert "set to zero" in capsys.readouterr().err and not np.load("u.npy")[0].any()


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("u0=holes.nc", "2 missing value(s), the first at [3, 4] (x=0.1875, y=0.25)"),
        ("u0=box.nc equation.lengths=[1,1]", "box of 10 × 5, which contradicts"),
        ("u0=box.nc nu=yx.nc", "give both on one box"),
        ("u0=yx.nc nu=nu.npy", "nu_axes=y,x"),
        ("u0=only_nu.npz", "no array that fits u0"),
        ("u0=yx.nc s=only_nu.npz", "no array that fits s"),
        ("u0=yx.nc axes=x,x", "name each axis once"),
        ("u0=yx.nc equation.ndim=3", "u0 has shape"),
        ("u0=code.pt", "never loaded"),
        ("u0=old.pt", "never loaded"),
        ("u0=short.nc", "damaged"),
    ],
)
def test_nothing_is_guessed(settings, message, refused):
    holes = ARRAY.copy()
    holes[3, 4] = holes[9, 2] = np.nan
    holes.to_netcdf("holes.nc", encoding={"u0": {"_FillValue": -9.0}})
    ARRAY.assign_coords(x=10 * X, y=5 * Y).to_netcdf("box.nc")
    ARRAY.T.rename("field").to_netcdf("yx.nc")
    np.save("nu.npy", U + 2)
    np.savez("only_nu.npz", nu=U + 2, alpha=0.8)
    torch.save({"u0": Payload()}, "code.pt")
    Path("old.pt").write_bytes(pickle.dumps(Payload(), 2))
    Path("short.nc").write_bytes(Path("yx.nc").read_bytes()[:2000])
    assert message in refused(*SOLVE, "out=u.npy", *settings.split())
    assert not Path("ran").exists() and not Path("u.npy").exists()


def test_a_data_array_comes_back_as_one():
    given = ARRAY.assign_coords(x=3 * X, y=3 * Y + 1, note="mine").T[::-1]
    nu, box = (
        (2 + ARRAY).assign_coords(x=3 * X, y=3 * Y + 1),
        frfno.equation("burgers", lengths=(3, 3)),
    )
    u = frfno.solve("burgers", given, nu, 0.8, 0.6, snapshots=2)
    assert u.dims == ("t", "y", "x") and u.y.equals(given.y) and u.attrs["tol"] == 1e-3
    assert relative(u[1].T[:, ::-1], frfno.solve(box, U, 2 + U, 0.8, 0.6, snapshots=2)[1]) < 1e-12
    predicted = frfno.load("burgers").predict(given, nu, 0.8, 0.6)
    assert predicted.dims == given.dims and relative(predicted, u[1]) < 0.02
    with pytest.raises(ValueError, match="could lie either way"):
        frfno.solve("burgers", given, 2 + U, 0.8, 0.6)
    with pytest.raises(ValueError, match="another shape"):
        frfno.load("two_level/burgers").predict(ARRAY.assign_coords(x=2 * X), 1, 0.8, 0.6)
