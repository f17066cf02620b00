# Each target sets up what it needs in $(VENV). Choose an interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
PLUGINS := $(dir $(wildcard plugins/*/pyproject.toml))
KNOWN := $(if $(KNOWN_GRAPHS),--known-graphs $(KNOWN_GRAPHS))
# Compiling all that is installed takes a minute, so Python caches just what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: example test lint docs wheel oldest benchmark

example: $(VENV)/base
	$(BIN)/graphem discover examples/us_macro.csv

test: $(VENV)/dev
	$(BIN)/pytest -n auto --dist loadfile

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build
	@echo "Open docs/_build/index.html"

wheel:
	PYTHON=$(PYTHON) bash .ci/wheel

oldest:
	PYTHON=$(PYTHON) bash .ci/oldest

benchmark: $(VENV)/benchmarks
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/discovery.py $(KNOWN)
	$(BIN)/python benchmarks/graphs.py $(KNOWN)
	for part in forms contexts uneven recordings questions; do $(BIN)/python benchmarks/$$part.py || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/dev: pyproject.toml $(wildcard plugins/*/pyproject.toml) | $(BIN)/python
	$(INSTALL) -e '.[dev]' $(addprefix -e ./,$(PLUGINS))
	touch $@

$(VENV)/docs: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[docs]'
	touch $@

$(VENV)/benchmarks: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[benchmarks]'
	$(INSTALL) --no-deps lingam  # it would pin SciPy to a release of 2024
	touch $@
