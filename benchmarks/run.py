"""Speed, side by side with a peer in one run: medians over interleaved rounds.

    python benchmarks/run.py [PART ...] [--rounds N] [--device cuda] [--out FOLDER]

Run it on an idle machine. The parts are step, predict, solver, scale, streaming
and transforms; all by default.
"""

import argparse
import math
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import plain
import torch
from neuralop.models import FNO
from torch.utils.flop_counter import FlopCounterMode

import frfno
from frfno.cli import compose
from frfno.data.plan import plan
from frfno.evaluation.record import hardware, stamp
from frfno.evaluation.tables import Table
from frfno.files.storage import write_bytes, write_json
from frfno.numerics import transforms as lines
from frfno.runtime.allocator import keep_freed_memory
from frfno.studies.harness.bench import markdown
from frfno.studies.harness.timing import interleaved
from frfno.surrogate.building import new_surrogate
from frfno.training.batches import Batches
from frfno.training.modules import module_for

HEADER = ["work", "ours", "against", "its time", "ratio"]
# torch's counter leaves these out. It passes the arguments' shapes.
IN_PLACE_PRODUCTS = dict.fromkeys(
    [torch.ops.aten.addmm_, torch.ops.aten.baddbmm_],
    lambda _, left, right, *__, **___: 2 * math.prod(left) * right[-1],
)


def row(work, ours, rival, theirs):
    return [work, str(ours), rival, str(theirs), f"{theirs.median / ours.median:.1f}×"]


def matrix_rate(device):
    """In GFLOP/s."""
    square = torch.randn(2048, 2048, device=device)
    return 2 * 2048**3 / 1e9 / interleaved({"": partial(torch.mm, square, square)}, 5)[""].median


def peer(device):
    """neuraloperator's FNO with as many weights as FrFNO, and the same padding at 17²."""
    ratio = 128 / 48
    settings = {"lifting_channel_ratio": ratio, "projection_channel_ratio": ratio}
    settings |= {"fno_skip": "linear", "use_channel_mlp": False, "positional_embedding": None}
    return FNO((20, 18), 13, 1, 48, 4, **settings).to(device)


def test_problems(nodes, count, device):
    source = plan(compose.fresh([]), device).distribution
    draws = source.published_test(count, (0.55, 0.95), (0.35, 0.78))
    return source.render(draws, source.equation.grid(nodes)).to(device, torch.float32)


def step(device, rounds):
    config = compose.fresh([])
    made = plan(config, device)
    batches = Batches(made.train().to(device), made.batches, 0, made.fields_per_pair)
    module, rival = module_for(new_surrogate(config), config).to(device), peer(device)
    optimizers = module.configure_optimizers(), torch.optim.Adam(rival.parameters(), 1.5e-3)
    x, y = torch.randn(64, 13, 21, 21, device=device), torch.randn(64, 1, 17, 17, device=device)
    counter = iter(range(10**6))

    def update(optimizer, loss):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    def peer_loss():
        """Padded after lifting, as FrFNO is."""
        h = torch.nn.functional.pad(rival.lifting(x[..., :17, :17]), (0, 4, 0, 4))
        for layer in range(4):
            h = rival.fno_blocks(h, layer)
        return (rival.projection(h[..., :17, :17]) - y).square().mean()

    work = {
        "ours": partial(update, optimizers[0], lambda: module.loss(batches.at(next(counter)))),
        "peer": partial(update, optimizers[1], peer_loss),
    }
    times = interleaved(work, 4 * rounds)
    name = "FrFNO training step, batch 64 at 17², data included"
    with FlopCounterMode(display=False, custom_mapping=IN_PLACE_PRODUCTS) as counted:
        work["ours"]()
    flops, rate = counted.get_total_flops() / 1e9, matrix_rate(device)
    reached = flops / times["ours"].median
    share = [
        f"its {flops:.1f} GFLOP of matrix products",
        f"{reached:.0f} GFLOP/s",
        "a large product",
    ]
    share += [f"{rate:.0f} GFLOP/s", f"{100 * reached / rate:.0f} %"]
    return [row(name, times["ours"], "neuraloperator's FNO", times["peer"]), share]


def predict(device, rounds):
    model = new_surrogate(compose.fresh([])).requires_grad_(False).to(device)
    p, rival, x = (
        test_problems(129, 1, device),
        peer(device),
        torch.randn(1, 13, 129, 129, device=device),
    )
    with torch.no_grad():
        work = {"ours": partial(model.predict, p.u0, p.nu, p.alpha, p.s), "peer": partial(rival, x)}
        times = interleaved(work, 8 * rounds)
    name = "FrFNO predict of one field at 129², base fields included"
    return [row(name, times["ours"], "the peer's forward pass", times["peer"])]


def solver(device, rounds):
    rows = []
    for nodes, steps, count in (17, 400, 512), (129, 1600, 1):
        p = test_problems(nodes, count, device)
        given = p.u0[:, 0], p.nu[:, 0], p.alpha, p.s
        work = {
            "ours": partial(frfno.solve, "burgers", *given, scheme="paper", steps=steps),
            "plain": partial(plain.solve, *given, steps),
        }
        work["ours"]()
        times = interleaved(work, rounds, warm_up=False)
        name = f"paper scheme at {nodes}², {steps} steps, batch {count}, per sample"
        rows.append(
            row(name, times["ours"].per(count), "the plain solver", times["plain"].per(count))
        )
    return rows


def process(code):
    """Run code in a new process: its peak memory in GB, and the seconds that the code took."""
    start = "import time; start = time.perf_counter()\n"
    # Unlike ru_maxrss, this figure does not start from the parent's size.
    end = "\npeak = open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    end += "\nprint(peak, time.perf_counter() - start)"
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", start + code + end], stderr=subprocess.DEVNULL
    )
    kilobytes, seconds = output.split()[-2:]
    return int(kilobytes) * 1024 / 1e9, float(seconds)


def growth(work, rival, codes):
    """A row for a small and a large job, each in a process of its own."""
    small, large = map(process, codes)
    first, second = (f"{seconds:.0f} s, {peak:.2f} GB" for peak, seconds in (small, large))
    return [f"{work}, whole process", first, rival, second, f"{large[1] / small[1]:.1f}×"]


def scale(device, rounds):
    def field(n):
        line = f"x = np.sin(np.linspace(0, 2 * np.pi, {n}, dtype='f4'))"
        return f"import numpy as np, frfno; {line}; u = np.outer(x, x)\n"

    p, counts = test_problems(65, 1, device), (640, 6400)
    solve = partial(frfno.solve, "burgers", p.u0, p.nu, p.alpha, p.s, scheme="paper")
    times = interleaved({n: partial(solve, steps=n) for n in counts}, rounds, warm_up=False)
    rows = [row("paper scheme at 65², 640 steps", times[640], "6,400 steps", times[6400])]

    call = "frfno.solve('burgers', u, 1, .8, .6, scheme='paper', steps={})"
    codes = [field(513) + call.format(n) for n in counts]
    rows.append(growth("paper scheme at 513², 640 steps", "6,400 steps", codes))

    call = "u, info = frfno.solve('burgers', u / 2, 1, .8, .6, full_output=True)"
    timed = f"{call.replace('u, info', '_')}; start = time.perf_counter(); {call}"
    (_, small), (peak, large) = (process(field(n) + timed) for n in (129, 513))
    allowed = 513**2 * math.log(513) / (129**2 * math.log(129))
    cells = f"{large:.2f} s, {peak:.2f} GB", f"{large / small:.0f}×; n log n is {allowed:.0f}×"
    rows.append(["one Burgers solve to tol=1e-3 at 129²", f"{small:.3f} s", "at 513²", *cells])

    first = field(65) + "frfno.load('burgers').predict(u, 1, .8, .6)"
    work = {"ours": partial(process, first), "torch": partial(process, "import torch")}
    ours, theirs = interleaved(work, 2 * rounds).values()
    cells = str(ours), "import torch", str(theirs), f"{ours.median - theirs.median:+.2f} s"
    return [*rows, ["import frfno and a first prediction", *cells]]


def streaming(device, rounds):
    u0, codes = test_problems(65, 1, device).u0[0].cpu().numpy(), []
    with tempfile.TemporaryDirectory() as folder:
        for count in (1000, 10000):
            np.save(path := Path(folder, f"{count}.npy"), u0.repeat(count, 0))
            command = ["predict", "checkpoint=burgers", "nu=1", "alpha=0.8", "s=0.6"]
            command += [f"u0={path}", f"out={folder}/u.npy", f"device={device}"]
            codes.append(f"from frfno.cli.main import main; main({command!r})")
        return [growth("frfno predict, 1,000 fields at 65²", "10,000 fields", codes)]


def transforms(device, rounds):
    rows = []
    for n in (127, 191, 255, 511):
        u = torch.randn(n, n, device=device)
        matrix = lines.matrix(lines.sine, n, u.dtype, u.device)
        times = interleaved(
            {"matrix": partial(torch.mm, u, matrix), "fft": partial(lines.sine, u)}, 8 * rounds
        )
        name = f"sine transform of {n} rows of {n}, as a matrix"
        rows.append(row(name, times["matrix"], "by FFT", times["fft"]))
    return rows


PARTS = {part.__name__: part for part in (step, predict, solver, scale, streaming, transforms)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    keep_freed_memory()  # as `frfno train` does; it helps the peer alike

    rows = [
        r for name in options.parts or PARTS for r in PARTS[name](options.device, options.rounds)
    ]
    publish(Table("Speed", HEADER, rows, ""), "run", options, options.device)


def publish(table, script, options, device, **values):
    """Show a table, and write it with its command and machine."""
    machine, rate = hardware(device), matrix_rate(device)
    note = (
        f"{table.note} Medians, with the fastest and slowest round. {machine['threads']} thread(s) "
        f"of {machine['cpu']}, on {machine['device']}, where a large float32 matrix product ran at "
        f"{rate:.0f} GFLOP/s."
    )
    table = replace(table, note=note.strip())
    table.show()
    command = " ".join(
        [f"python benchmarks/{script}.py", *options.parts, "--rounds", str(options.rounds)]
    )
    document = stamp("study") | {"command": command, "hardware": machine, "gflops": rate}
    document |= values | {"tables": [asdict(table)]}
    write_json(options.out / "metrics.json", document)
    write_bytes(options.out / "table.md", markdown(document).encode())


if __name__ == "__main__":
    main()
