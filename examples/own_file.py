"""Training on a file of one's own, with no equation. Usage: own_file.py [PICTURE]"""

import shutil
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import frfno

# A stand-in for your data: a two-phase rock, and a signal that follows from it.
rock = gaussian_filter(np.random.default_rng(0).standard_normal((200, 24, 24)), (0, 2, 2)) > 0
signal = 50 * gaussian_filter(1.0 * rock, (0, 2, 2)) ** 2
dims, path = ("case", "y", "x"), Path("outputs/rocks.nc")
path.parent.mkdir(exist_ok=True)
xr.Dataset({"rock": (dims, rock), "signal": (dims, signal)}).to_netcdf(path)

settings = frfno.configure(
    "model=fno", "equation=generic", f"data.file={path}", "data.keys.u0=rock", "data.keys.u=signal",
    "model.width=16", "trainer.max_steps=300",
)  # fmt: skip
run = frfno.train(settings)
print(f"{run['rel_l2_percent']['24']:.3f} % on the held-out cases")
shutil.copy(Path(run["folder"], "fields.png"), sys.argv[1] if len(sys.argv) > 1 else "own_file.png")
