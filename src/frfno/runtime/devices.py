"""Moving small things between the host and a device, with as few waits as there can be."""

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")
_MOST_PINNED = 2**26  # bytes; torch keeps pinned blocks, so whole data sets are not pinned


def upload(
    values: np.ndarray | Tensor, device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """Host values on a device. The copy joins the device's queue, and does not drain it."""
    tensor = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
    if tensor.device.type != "cpu" or device.type == "cpu":
        return tensor.to(device, dtype)
    tensor = tensor.to(dtype=dtype)
    if device.type == "cuda" and tensor.nbytes <= _MOST_PINNED:  # a pageable copy may wait
        return tensor.contiguous().pin_memory().to(device, non_blocking=True)
    # Another back end may read the host's memory after it has been reused.
    return tensor.to(device, non_blocking=device.type != "mps")


def download(*tensors: Tensor) -> np.ndarray:
    """Tensors that broadcast to one shape, stacked on the host in float64, for a single wait."""
    return torch.stack(torch.broadcast_tensors(*tensors)).detach().cpu().double().numpy()


def with_float64(device: torch.device) -> torch.device:
    """`device`, or the CPU in place of one that has no float64, such as Apple's MPS."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return CPU
    return device
