PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The install holds a copy of the bundled protocols.
INPUTS := pyproject.toml $(shell find protocols -name '*.toml')

export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test bench soak reproduce

demo: $(VENV)/installed
	$(BIN)/rigctl demo

test: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -n 2 --dist worksteal

bench: $(VENV)/installed-for-tests
	$(BIN)/python -m tests.benchmarks $(ONLY)

soak: $(VENV)/installed-for-tests
	$(BIN)/python -m tests.benchmarks.soak

reproduce: $(VENV)/installed-for-tests
	$(BIN)/python -m tests.benchmarks.reproduce

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rigctl needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-for-tests: $(INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/installed
