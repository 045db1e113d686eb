PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Two workers, each with a pool of BLAS threads, would only get in each other's way.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --durations=10

.PHONY: demo experiments test test-all lint

demo: $(VENV)/installed
	$(BIN)/lvjax demo --out results/demo

experiments: $(VENV)/installed
	$(BIN)/python experiments/run_all.py

test: $(VENV)/installed-dev
	$(PYTEST)

test-all: $(VENV)/installed-dev
	XLA_FLAGS= $(PYTEST) -m ''

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
