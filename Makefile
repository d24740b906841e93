PYTHON ?= python3
WORKERS ?= 2
BIN := .venv/bin

.PHONY: install run test lint docs

install: .venv/.installed

.venv/.installed: pyproject.toml setup.py constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

.venv/.installed-docs: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[docs]"
	touch $@

run: install
	$(BIN)/ncp-torch synthesize experiment=pendulum

# A file's tests stay on one worker, so that they share its fixtures. WORKERS=0 runs them all in one process.
test: install
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/mypy

# Any warning fails the build, and it starts afresh so that none is hidden by a cached page.
docs: .venv/.installed-docs
	rm -rf build/docs build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"
