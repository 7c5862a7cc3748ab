# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Most of the tests' time goes on compiling, so their programs are kept for the next run.
PYTEST := RGPCM_CACHE_DIR=$(or $(RGPCM_CACHE_DIR),$(abspath $(VENV))/programs) $(BIN)/pytest -q -n 2 --dist loadfile

.PHONY: demo test test-more test-slow lint gpu-compile bench quality docs notebooks

demo: $(VENV)/with-core
	$(BIN)/rgpcm discover wine --truth cultivar

test: $(VENV)/with-test
	$(PYTEST) -m "not slow and not costly" $(TESTS)

test-more: $(VENV)/with-test
	$(PYTEST) -m "not slow and costly" $(TESTS)

test-slow: $(VENV)/with-test
	$(PYTEST) --dist worksteal -m slow $(TESTS)

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# NVIDIA's compiler gets an environment of its own, since JAX would look for a GPU wherever it is.
gpu-compile:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/with-gpu-compile
	TF_CPP_MIN_LOG_LEVEL=2 $(VENV)-gpu/bin/python -m benchmarks.gpu $(KINDS)

# These two need R with mclust and poLCA. LABELLED is a folder of CSV files of numbers, with the class
# in the last column. Without it, the sets are simulated. REAL names folders whose tables may have
# any columns. SKETCH is a plain EM in JAX to time the kernels against.
bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.small
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.kernels $(SKETCH)
	$(BIN)/python -m benchmarks.default
	$(BIN)/python -m benchmarks.wait $(LABELLED)
	$(BIN)/python -m benchmarks.components
	$(BIN)/python -m benchmarks.categories
	$(BIN)/python -m benchmarks.extending

quality: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.discovery $(LABELLED)
	$(BIN)/python -m benchmarks.real_tables $(REAL)
	$(BIN)/python -m benchmarks.no_clusters
	$(BIN)/python -m benchmarks.tied
	$(BIN)/python -m benchmarks.relations
	$(BIN)/python -m benchmarks.sureness

docs: $(VENV)/with-core
	$(BIN)/python docs/refresh.py

notebooks: $(VENV)/with-test
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
