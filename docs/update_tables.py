"""Fill the docs' marked parts from the files in docs/results, the code and the examples.

python docs/update_tables.py
"""

import importlib
import json
import re
from pathlib import Path

from frfno.cli import compose
from frfno.cli.main import COMMANDS
from frfno.cli.options import REQUIRED
from frfno.evaluation.record import read_metrics
from frfno.settings import Settings
from frfno.settings.base import flatten
from frfno.studies.harness.bench import markdown

DOCS = Path(__file__).parent
HEADER = "| Key | Default | Meaning |", "|---|---|---|"
MARKED = re.compile(r"(<!-- (?:table|example): (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def keys() -> str:
    default = dict(flatten(Settings.of(compose.fresh([])).model_dump()))
    sections: dict[str, list[str]] = {}
    for key, meaning in Settings.keys_and_meanings():
        value = f"`{json.dumps(default[key])}`" if key in default else ""
        title = key.partition(".")[0] if "." in key else "The run"
        sections.setdefault(title, [*HEADER]).append(f"| `{key}` | {value} | {meaning} |")
    return "\n".join(f"## {title}\n\n" + "\n".join(rows) + "\n" for title, rows in sections.items())


def commands() -> str:
    parts = []
    for name in [name for name in COMMANDS if name != "train"]:
        module = importlib.import_module(f"frfno.cli.{name}")
        parts += [f"## {name}\n", f"```text\n{module.__doc__.strip()}\n```\n"]
        rows = [*HEADER]
        for key, option in getattr(module, "OPTIONS", {}).items():
            default = "auto" if key == "device" else option.default
            shown = (
                "required" if default is REQUIRED else f"`{default}`" * (default not in (None, ""))
            )
            rows.append(f"| `{key}` | {shown} | {option.help} |")
        parts += ["\n".join(rows) + "\n"] * (len(rows) > 2)
    return "\n".join(parts)


def updated(page: Path) -> str:
    def table(match: re.Match[str]) -> str:
        if match[2] == "keys":
            return match[1] + keys() + match[3]
        if match[2] == "commands":
            return match[1] + commands() + match[3]
        if "example" in match[1]:
            code = (DOCS.parent / "examples" / f"{match[2]}.py").read_text()
            return f"{match[1]}```py\n{code}```\n{match[3]}"
        document = read_metrics(DOCS / "results" / match[2] / "metrics.json", "study")
        return match[1] + markdown(document) + match[3]

    return MARKED.sub(table, page.read_text())


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        page.write_text(updated(page))
