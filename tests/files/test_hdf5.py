"""Links and other files behind an HDF5 file, NetCDF's packing, and MATLAB 7.3's odd arrays."""

from contextlib import ExitStack
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest

from frfno.files.choosing import choose, open_arrays

U = np.arange(1.0, 31).reshape(5, 6)


def read(path, key=None):
    with ExitStack() as stack:
        return choose("u0", Path(path), open_arrays(Path(path), 2, stack), key, 2).read()


def external(file, name):
    file.create_dataset("a", U.shape, U.dtype, external=[(name, 0, h5py.h5f.UNLIMITED)])


def virtual(file, name):
    layout = h5py.VirtualLayout(U.shape, U.dtype)
    layout[:] = h5py.VirtualSource(name, "held", U.shape)
    file.create_virtual_dataset("a", layout)


def link(file, name):
    file["a"] = h5py.ExternalLink(name, "held")


def soft_through_a_link(file, name):
    file["other"], file["a"] = h5py.ExternalLink(name, "/"), h5py.SoftLink("/other/held")


def write_source(kind, path, values=U):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if kind is external:
        values.tofile(path)
    else:
        with h5py.File(path, "w") as file:
            file["held"] = values


@pytest.mark.parametrize("suffix", [".h5", ".nc"])
@pytest.mark.parametrize("kind", [external, virtual, link, soft_through_a_link])
def test_other_files_are_read_only_beside_or_below(kind, suffix, tmp_path):
    write_source(kind, "set/below/source"), write_source(kind, "secret")
    write_source(kind, "below/source", -U), write_source(kind, "gone", -U)  # in the working folder
    Path("set/alias").symlink_to(tmp_path / "secret")

    def through(name):
        with h5py.File(path := f"set/file{suffix}", "w") as file:
            kind(file, name)
        return read(path, "a")

    assert (through("below/source") == U).all()
    for name in "../secret", str(tmp_path / "secret"), "alias":
        with pytest.raises(ValueError, match="beside or below"):
            through(name)
    with pytest.raises(ValueError, match="gone, which is missing"):
        through("gone")


@pytest.mark.parametrize("kind", [external, virtual])
def test_a_short_source_is_no_field_of_zeros(kind):
    write_source(kind, "source", U[:3])
    with h5py.File("file.h5", "w") as file:
        kind(file, "source")
    with pytest.raises(ValueError, match=r"cut short|more from held"):
        read("file.h5")


def test_links_are_names_and_make_no_ambiguity():
    with h5py.File("file.h5", "w") as file:
        file["runs/first"] = U
        file["same"], file["latest"] = file["runs/first"], h5py.SoftLink("runs/first")
        file["runs/up"], file["loop"] = file, h5py.SoftLink("loop")
        file["lost"] = h5py.SoftLink("nowhere")
    for key in None, "same", "latest", "runs/first", "first":
        assert (read("file.h5", key) == U).all()
    for key, reason in ("lost", "nowhere, which is missing"), ("loop", "circle"):
        with pytest.raises(ValueError, match=reason):
            read("file.h5", key)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("i2", {"scale_factor": 0.5}),
        ("i4", {}),
        ("i1", {"scale_factor": 0.5}),
        ("i2", {"scale_factor": 0.5, "missing_value": np.int16(5)}),
        ("i2", {"_Unsigned": "true", "valid_range": np.array([1, -100], "i2"), "add_offset": 1.0}),
        ("i1", {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}),
        ("i1", {"_Unsigned": "true", "valid_min": np.int8(-128), "missing_value": np.int8(-1)}),
        ("i2", {"valid_range": np.array([0, 9], "i2"), "valid_min": np.int16(6)}),
    ],
)
def test_packed_integers_are_missing_where_netcdf4_masks_them(form, kind, attributes):
    fill = netCDF4.default_fillvals[kind]
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.createDimension("x", 7)
        variable = file.createVariable("u", kind, "x")
        variable[:] = np.array([0, 5, 100, -120, -3, -1, fill], kind)
        variable.setncatts(attributes)
    with netCDF4.Dataset("a.nc") as file, ExitStack() as stack:
        expected = file["u"][:].astype(float).filled(np.nan)
        np.testing.assert_array_equal(open_arrays(Path("a.nc"), 1, stack)["u"].read(), expected)


def test_an_image_keeps_its_brightest_value():
    with h5py.File("a.h5", "w") as file:
        file["u0"] = np.full((5, 5), 65535, "u2")
    assert (read("a.h5") == 65535).all()


def test_matlabs_empty_arrays_and_strings_are_not_numbers():
    with h5py.File("a.mat", "w") as file:
        file.update(field=U.T, nothing=np.zeros(2, "u8"), word=np.ones((6, 1), "u4"))
        file["field"].attrs["MATLAB_class"] = np.bytes_("double")
        file["nothing"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=np.uint8(1))
        file["word"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    assert (read("a.mat") == U).all()
    for key, reason in ("nothing", "is empty"), ("word", "does not hold real numbers"):
        with pytest.raises(ValueError, match=reason):
            read("a.mat", key)
