"""VTK image data (.vti), for ParaView."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from frfno.files.storage import atomic


def write_image(
    path: Path,
    fields: Iterable[tuple[str, np.ndarray]],
    shape: Sequence[int],
    origin: Sequence[float],
    spacing: Sequence[float],
    record: Mapping[str, Any],
) -> None:
    """Each of the `fields`, of shape (component, x[, y[, z]]), becomes a named point array."""
    missing = 3 - len(shape)
    extent = " ".join(f"0 {n - 1}" for n in (*shape, *[1] * missing))
    corner, cell = (
        " ".join(map(str, [*v, *[pad] * missing])) for v, pad in ((origin, 0), (spacing, 1))
    )
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0"?>\n'
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64">\n'
            f'<ImageData WholeExtent="{extent}" Origin="{corner}" Spacing="{cell}">\n'
            f'<Piece Extent="{extent}">\n<PointData>\n'
        )
        for name, values in fields:
            # Components vary fastest, then x.
            data = values.astype(values.dtype.newbyteorder("<")).tobytes(order="F")
            encoded = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
            file.write(
                f'<DataArray type="Float{8 * values.itemsize}" Name={quoteattr(name)} '
                f'NumberOfComponents="{len(values)}" format="binary">{encoded}</DataArray>\n'
            )
        file.write("</PointData>\n</Piece>\n<FieldData>\n")
        for key, value in record.items():
            codes = " ".join(map(str, np.frombuffer(f"{value}\0".encode(), np.int8)))
            file.write(
                f'<Array type="String" Name={quoteattr(key)} NumberOfTuples="1" '
                f'format="ascii">{codes}</Array>\n'
            )
        file.write("</FieldData>\n</ImageData>\n</VTKFile>\n")
