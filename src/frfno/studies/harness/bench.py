"""What a study works with: runs that are made once, a budget, and a folder for its results."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import torch

from frfno.data.plan import SolverPlan, plan
from frfno.evaluation.record import hardware, read_metrics, stamp
from frfno.evaluation.run_folder import CONFIG, METRICS, decisive, read_config
from frfno.evaluation.tables import Table
from frfno.files.storage import write_bytes, write_json
from frfno.settings.run import OPERATIONAL, Settings, upgraded
from frfno.solver.requests import MAX_STEPS, TOL
from frfno.training.devices import claim_device

T = TypeVar("T")
Record = dict[str, Any]

BUDGETS = ("full", "cpu", "toy")
_PRECISION = "trainer.precision"
# Defaults that released configs lack. Leaving them out keeps the folders of unfinished runs.
_ADDED = ("labels.tol", TOL), ("labels.max_steps", MAX_STEPS)
_ADDED_DATA = "family", "test_family", "wide", "test_file", "keys", "axes", "time", "nu", "resample"
_ACCURATE_ONLY = ("data.samples", "labels.nodes", "labels.shock_s", "labels.checks")


@dataclass(frozen=True)
class Outcome:
    tables: Sequence[Table]
    values: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    folder: Path
    record: Record


@dataclass
class Bench:
    """The command line supplies the three functions, since only it knows Hydra.

    Args:
        overrides: The user's settings, which follow each run's own.
        only: If not empty, the models or equations to run; "none" for none.
    """

    budget: str
    out: Path
    overrides: Sequence[str]
    only: Sequence[str]
    compose: Callable[[Sequence[str]], dict[str, Any]]
    launch: Callable[[Settings, Path], object]
    score: Callable[[Path | str, Sequence[str], Path], Record]
    records: dict[str, Record] = field(default_factory=dict)

    def pick(self, full: T, cpu: T, toy: T | None = None) -> T:
        return {"full": full, "cpu": cpu, "toy": cpu if toy is None else toy}[self.budget]

    def chosen(self, names: Sequence[str], default: Sequence[str] | None = None) -> list[str]:
        """Those of `names` that the user asked for, or else `default`, or all."""
        if unknown := [name for name in self.only if name not in (*names, "none")]:
            raise ValueError(
                f"only={unknown[0]} is not in this study: choose from {', '.join(names)}"
            )
        return [name for name in names if name in (self.only or default or names)]

    @cached_property
    def earlier(self) -> Record:
        """The `metrics.json` that `out` holds of this study at this budget, if any."""
        found = read_metrics(path, "study") if (path := self.out / METRICS).is_file() else {}
        return found if found.get("budget") == self.budget else {}

    def stored(self, label: str) -> Record | None:
        """The record of a run that `out` holds, which a table can use without its weights."""
        if (
            label not in self.records
            and self.earlier
            and (path := self.out / "runs" / f"{label}.json").is_file()
        ):
            self.records[label] = read_metrics(path)
        return self.records.get(label)

    def require(self, found: Sized) -> None:
        if not len(found):
            raise ValueError(f"{self.out} holds no runs at budget={self.budget}: give only=…")

    def steps(self, cpu: int) -> list[str]:
        """The override for the reduced budget. The full one is the config's own."""
        return self.pick([], [f"trainer.max_steps={cpu}"], [])

    def config(self, *settings: str, experiment: str | None = None) -> Settings:
        presets = [name for name in (experiment, self.pick(None, None, "smoke")) if name]
        chosen = [f"experiment=[{','.join(presets)}]"] if presets else []
        return Settings.of(self.compose([*chosen, *settings, *self.overrides]))

    def plan(self, *settings: str, experiment: str | None = None) -> SolverPlan:
        config = self.config(*settings, experiment=experiment)
        made = plan(config, claim_device(config.trainer))
        if not isinstance(made, SolverPlan):
            raise ValueError("a study solves its own labels: leave data.file out")
        return made

    def train(self, label: str, *settings: str, experiment: str | None = None) -> Run:
        """Train, unless the outputs hold a run of the same config; continue an unfinished one.

        As with the device, a finished run in any precision will do unless one is named.
        """
        config = self.config(*settings, experiment=experiment)
        root, wanted = Path(config.paths.outputs).expanduser(), _essential(config.plain())
        idle = tuple(f"data.{key}" for key in _ADDED_DATA if config.data.family == "published")
        digest = _digest(
            {k: v for k, v in wanted.items() if (k, v) not in _ADDED and not k.startswith(idle)}
        )
        name = f"{config.equation.name}-{config.model.name}-{digest}"
        matching = [root / "studies" / "runs" / name]
        if not any(
            setting.startswith(f"{_PRECISION}=") for setting in (*settings, *self.overrides)
        ):
            del wanted[_PRECISION]
        for path in sorted(root.rglob(CONFIG)):
            with suppress(ValueError):
                stored = _essential(Settings.of(upgraded(read_config(path.parent))).plain())
                if {k: v for k, v in stored.items() if k != _PRECISION or k in wanted} == wanted:
                    matching.append(path.parent)
        folder = next((f for f in matching if (f / METRICS).is_file()), matching[0])
        if not (folder / METRICS).is_file():
            self.launch(config, folder)
        return Run(folder, self._keep(label, read_metrics(folder / METRICS)))

    def evaluate(self, label: str, source: Run | str, *settings: str) -> Record:
        """Score a run, or shipped weights, under other settings. A run's score is kept with it."""
        paths = [f"paths.data={self.config().paths.data}"]
        if isinstance(source, str):
            return self._keep(label, self.score(source, [*settings, *paths], self.scratch(label)))
        folder = source.folder / "evaluations" / _digest([*settings, source.record["budget"]])
        if not (folder / METRICS).is_file():
            self.score(source.folder, [*settings, *paths], folder)
        return self._keep(label, read_metrics(folder / METRICS))

    def scratch(self, label: str) -> Path:
        """Where shipped weights, which have no run folder, are scored."""
        return Path(self.config().paths.outputs, "studies", "evaluations", label)

    def finish(self, name: str, command: str, outcome: Outcome) -> None:
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        runs = {label: record["rel_l2_percent"] for label, record in self.records.items()}
        about = {"study": name, "budget": self.budget, "command": command}
        results = {**outcome.values, "rel_l2_percent_by_run": runs}
        tables = {"tables": [asdict(table) for table in outcome.tables]}
        document = stamp("study") | about | {"hardware": hardware(device)} | results | tables
        write_bytes(self.out / "table.md", markdown(document).encode())
        write_json(self.out / METRICS, document)

    def _keep(self, label: str, record: Record) -> Record:
        label = label.replace("=", "_").replace(" ", "_")  # settings can serve as a label
        self.records[label] = record
        write_json(self.out / "runs" / f"{label}.json", record)
        return record


def markdown(document: Mapping[str, Any]) -> str:
    """The tables of a study's `metrics.json`, with the command that made them."""
    tables = "\n".join(Table(**table).markdown() for table in document["tables"])
    command = " ".join(document["command"].replace("`", "'").split())
    return f"{tables}\n`{command}`\n"


def _essential(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide a run's results."""
    return decisive(config, OPERATIONAL + _ACCURATE_ONLY * (config["labels"]["kind"] == "paper"))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]
