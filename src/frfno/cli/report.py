"""frfno report runs=FOLDER

Gives the mean and spread over seeds of each setting, and lists jobs that have no result.
"""

from pathlib import Path

from frfno.cli.options import REQUIRED, Option, parse
from frfno.evaluation.report import write_report

OPTIONS = {
    "runs": Option("a sweep's folder, or any folder above runs", REQUIRED),
    "out": Option("where report.md, report.csv and report.png go; the same folder by default"),
}


def run(arguments: list[str]) -> None:
    values, _ = parse(__doc__, OPTIONS, arguments)
    root, out = (Path(p).expanduser() for p in (values["runs"], values["out"] or values["runs"]))
    for table in write_report(root, out):
        table.show()
    print(f"report.md, report.csv and report.png are in {out}")
