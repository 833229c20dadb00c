#!/usr/bin/env bash
# Installs the package into new environments and uses it from another folder.
#   check_install.sh                   a wheel and a git+file:// URL, each with all dependencies
#   check_install.sh --borrow PYTHON   the wheel alone, with the dependencies that PYTHON has
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=${2:-${PYTHON:-python3}}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

use() {
    "$1/bin/frfno" train experiment=smoke "hydra.run.dir=$1-run"
    "$1/bin/python" - <<PY
import numpy, frfno
assert "/$1/" in frfno.__file__, frfno.__file__
line = numpy.sin(numpy.linspace(0, numpy.pi, 33))
query = numpy.outer(line, line), 1.0, 0.8, 0.6
assert abs(frfno.load("burgers").predict(*query) - frfno.solve("burgers", *query)).max() < 0.03
PY
}

"$python" -m pip wheel --quiet --no-deps --wheel-dir dist "$root"
if [ "${1:-}" = --borrow ]; then
    "$python" -m venv --without-pip wheel
    "$python" -m pip --python wheel/bin/python install --quiet --no-deps dist/*.whl
    site='import sysconfig; print(sysconfig.get_path("purelib"))'
    "$python" -c "$site" > "$(wheel/bin/python -c "$site")/borrowed.pth"
    use wheel
    exit
fi
for name in wheel git; do
    "$python" -m venv $name
    if [ $name = wheel ]; then source=$(echo dist/*.whl); else source="git+file://$root"; fi
    $name/bin/pip install --quiet --constraint "$root/constraints.txt" "$source"
    use $name
done
