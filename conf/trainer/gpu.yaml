# One GPU; an error without one.
accelerator: gpu
devices: 1
