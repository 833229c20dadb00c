"""Gradients of a solve: its `node` in torch's graph, the `backward` pass, and its `steps`."""
