"""Fill the docs' marked tables from the files in docs/results.

python docs/update_tables.py
"""

import re
from pathlib import Path

from frfno.evaluation.record import read_metrics
from frfno.studies.bench import markdown

DOCS = Path(__file__).parent
MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def updated(page: Path) -> str:
    def table(match: re.Match[str]) -> str:
        document = read_metrics(DOCS / "results" / match[2] / "metrics.json", "study")
        return match[1] + markdown(document) + match[3]

    return MARKED.sub(table, page.read_text())


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        page.write_text(updated(page))
