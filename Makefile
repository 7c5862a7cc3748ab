# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench quality notebooks

demo: $(VENV)/with-core
	$(BIN)/rgpcm cluster wine --scale --truth cultivar

test: $(VENV)/with-test
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# These two need R with mclust. LABELLED is a folder of CSV files with the class in the last column.
bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.small
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.scale

quality: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.optima
	$(BIN)/python -m benchmarks.gaps
	$(BIN)/python -m benchmarks.awkward
	$(BIN)/python -m benchmarks.quality
	$(if $(LABELLED),$(BIN)/python -m benchmarks.quality $(LABELLED))

notebooks: $(VENV)/with-test
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
