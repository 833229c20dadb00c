"""Fill the docs' marked tables from the files in docs/results, and from the settings.

python docs/update_tables.py
"""

import json
import re
from pathlib import Path

from frfno.cli import compose
from frfno.evaluation.record import read_metrics
from frfno.settings import Settings
from frfno.settings.base import flatten
from frfno.studies.harness.bench import markdown

DOCS = Path(__file__).parent
MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def keys() -> str:
    default = dict(flatten(Settings.of(compose.fresh([])).model_dump()))
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key, meaning in Settings.keys_and_meanings():
        value = f"`{json.dumps(default[key])}`" if key in default else ""
        rows.append(f"| `{key}` | {value} | {meaning} |")
    return "\n".join(rows) + "\n"


def updated(page: Path) -> str:
    def table(match: re.Match[str]) -> str:
        if match[2] == "keys":
            return match[1] + keys() + match[3]
        document = read_metrics(DOCS / "results" / match[2] / "metrics.json", "study")
        return match[1] + markdown(document) + match[3]

    return MARKED.sub(table, page.read_text())


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        page.write_text(updated(page))
