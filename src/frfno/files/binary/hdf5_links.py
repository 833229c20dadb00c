"""Where an HDF5 file's names lead: links, external storage and virtual data sets.

A file may draw on others only if they lie beside or below it. HDF5 itself follows any path, and
reads a source that is missing as zeros.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

_MOST_HOPS = 16  # links in a row, as HDF5 allows
_MOST_NAMES = 10**6  # links can make a small file's tree exponentially large


class UnreachableError(ValueError):
    """A name whose values are missing, or in a file that must not be read."""


class Tree:
    """The objects of a file, under every name that they have."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path, self.stack, self.folder = path, stack, path.resolve().parent
        self.files: dict[Path, h5py.File] = {}
        self.opened: dict[Any, h5py.Dataset] = {}  # those with external storage, by their address
        self.root = self._open(path.resolve())

    def walk(self) -> Iterator[tuple[str, Any]]:
        """Each name with its group or data set, or with the error that reading it would be."""
        waiting: list[tuple[str, h5py.Group, tuple[Any, ...]]] = [("", self.root, (self.root.id,))]
        count = 0
        while waiting:
            prefix, group, above = waiting.pop(0)
            for key in group:
                if (count := count + 1) > _MOST_NAMES:
                    raise ValueError(f"{self.path} has over {_MOST_NAMES:,} names: split it")
                try:
                    item = self.readable(self._follow(group, key, 0))
                except UnreachableError as error:
                    yield prefix + key, UnreachableError(f"{prefix}{key} in {self.path} {error}")
                    continue
                yield prefix + key, item
                if isinstance(item, h5py.Group) and item.id not in above:
                    waiting.append((f"{prefix}{key}/", item, (*above, item.id)))

    def is_elsewhere(self, item: Any) -> bool:
        """Whether one of `walk`'s items is anything but plainly stored in the file itself."""
        if isinstance(item, UnreachableError) or item.file.id != self.root.id:
            return True
        return isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual)

    def readable(self, item: Any, hops: int = 0) -> Any:
        """The item, once all that its values come from is known to be there."""
        if not isinstance(item, h5py.Dataset):
            return item
        for source in item.virtual_sources() if item.is_virtual else ():
            own = source.file_name == "."
            file = item.file if own else self._open(self._beside(item, source.file_name, True))
            found = self.readable(self._follow(file, source.dset_name, hops + 1), hops + 1)
            if not isinstance(found, h5py.Dataset) or not _covers(found, source):
                raise UnreachableError(f"takes more from {source.dset_name} than that holds")
            if found.external:  # HDF5 would look for that in the working directory
                raise UnreachableError("is a view of external storage: copy it, as by h5repack")
        left = item.nbytes if item.external else 0
        for name, offset, size in item.external or ():
            taken = min(size, left)
            if self._beside(item, name, False).stat().st_size < offset + taken:
                raise UnreachableError(f"keeps its values in {name}, which is cut short")
            left -= taken
        return item

    def _follow(self, item: Any, path: str, hops: int) -> Any:
        if hops > _MOST_HOPS:
            raise UnreachableError("is a link or a virtual data set that leads round in a circle")
        item = item.file if path.startswith("/") else item
        for key in (key for key in path.split("/") if key not in ("", ".")):
            link = item.get(key, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None:
                raise UnreachableError(f"leads to {path}, which is missing: restore it")
            if isinstance(link, h5py.ExternalLink):
                item = self._open(self._beside(item, link.filename, True))
            hard = isinstance(link, h5py.HardLink)
            item = self._child(item, key) if hard else self._follow(item, link.path, hops + 1)
        return item

    def _child(self, group: h5py.Group, key: str) -> Any:
        """External storage is looked for beside the file, not in the working directory."""
        if (
            address := (group.file.filename, group.id.links.get_info(key.encode()).u)
        ) in self.opened:
            return self.opened[address]
        if not (isinstance(item := group[key], h5py.Dataset) and item.external):
            return item
        del item  # HDF5 keeps the prefix with which a data set was first opened
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_efile_prefix(b"${ORIGIN}")
        self.opened[address] = h5py.Dataset(h5py.h5d.open(group.id, key.encode(), access))
        return self.opened[address]

    def _beside(self, item: Any, name: str, movable: bool) -> Path:
        """The file that `item` calls `name`. A `movable` one is found by its last part too."""
        home = Path(item.file.filename).parent
        gone = movable and Path(name).is_absolute() and not Path(name).exists()
        path = (home / (Path(name).name if gone else name)).resolve()
        if not path.is_relative_to(self.folder):
            raise UnreachableError(
                f"takes its values from {name}, and only files beside or below it are read: copy "
                "the values into the file, as by h5repack"
            )
        if not path.is_file():
            raise UnreachableError(f"takes its values from {name}, which is missing: restore it")
        return path

    def _open(self, path: Path) -> h5py.File:
        if path not in self.files:
            self.files[path] = self.stack.enter_context(h5py.File(path, "r"))
        return self.files[path]


def _covers(dataset: h5py.Dataset, source: Any) -> bool:
    if source.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(dataset.size == source.vspace.get_select_npoints())
    last = (source.src_space.get_select_bounds() or ((), ()))[1]
    return all(
        i < n or i >= h5py.h5s.UNLIMITED - 1 for i, n in zip(last, dataset.shape, strict=False)
    )
