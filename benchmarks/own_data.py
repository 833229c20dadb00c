"""Our FNO against neuraloperator's on a file of pairs, with the same split, steps and batch size.

python benchmarks/own_data.py data.file=darcy.pt data.keys.u0=x data.keys.u=y [seed=1 ...]

The peer is set up as in its own Darcy example: 16 modes, 32 channels, standardised fields, AdamW
at a rate of 8e-3 with a cosine schedule, and the relative L2 loss.
"""

import sys
import tempfile

import torch
from neuralop.models import FNO

import frfno
from frfno.data.plan import plan
from frfno.evaluation.metrics import relative_l2

settings = frfno.configure("model=fno", "equation=generic", *sys.argv[1:])
with tempfile.TemporaryDirectory() as folder:
    ours = frfno.train(settings, folder)

pairs = plan(settings, torch.device("cpu"))
train, held = pairs.train()[:], [pairs.validation(), *pairs.evaluation("test")]
x, y, steps = train.problem.u0, train.u[:, -1], settings.trainer.max_steps
torch.manual_seed(settings.seed)
network = FNO((16,) * (x.ndim - 2), x.shape[1], y.shape[1], hidden_channels=32)
optimiser = torch.optim.AdamW(network.parameters(), 8e-3, weight_decay=1e-4)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)


def peer(inputs):
    return y.mean() + y.std() * network((inputs - x.mean()) / x.std())


for _ in range(steps):
    rows = torch.randperm(len(x))[: settings.data.batch_size]
    optimiser.zero_grad()
    relative_l2(peer(x[rows]), y[rows]).mean().backward()
    optimiser.step()
    schedule.step()

with torch.no_grad():
    theirs = [
        100 * float(relative_l2(peer(each.problem.u0), each.u[:, -1]).mean()) for each in held
    ]
print(f"{steps} steps, seed {settings.seed}; validation and test error, %")
print(f"frfno          {ours['validation_percent']:.2f} {max(ours['rel_l2_percent'].values()):.2f}")
print(f"neuraloperator {theirs[0]:.2f} {theirs[1]:.2f}")
