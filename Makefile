PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint format wheel-check docs docs-check gallery

demo: $(READY)  ## train a model to about 0.5 % error in two to three minutes
	$(BIN)/python train.py experiment=quick

test: lint  ## every check
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

wheel-check: $(READY)  ## install a wheel, and from git, each into an empty environment
	PYTHON=$(PYTHON) tests/check_install.sh

docs: $(READY)  ## build the manual into build/site
	PATH="$(BIN):$$PATH" $(BIN)/mkdocs build --strict

gallery: $(READY)  ## draw the pictures of the gallery
	for name in layers pattern flow shape sensors tracer medium own_file; do \
		$(BIN)/python examples/$$name.py docs/gallery/$$name.png || exit; done
	$(BIN)/python examples/monte_carlo.py 2000 docs/gallery/monte_carlo.png

docs-check: $(READY)  ## run the commands and snippets of the manual
	$(BIN)/python tests/check_docs.py

# pip would compile on one core. A file for another Python version may fail to, as it does in pip.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/(tests|testing/_internal)/' .venv/lib || true
	$(BIN)/python -m frfno.solver.warm_up
	touch $@
