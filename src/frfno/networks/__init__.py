"""Plain `nn.Module`s, one file per architecture.

Each maps input fields (batch, inputs, *nodes), conditions (batch or 1, conditions) and the
grid to fields (batch, outputs, *nodes). The conditions are α, s and, for a space-time model,
t/T. A batch that shares them passes one row, so that work on them is done once.
"""
