# Two CPU ranks over gloo.
accelerator: cpu
devices: 2
