# Each target installs what it needs into .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-gpu test-newest lint notebooks benchmarks

demo: .venv/.has-base
	$(BIN)/jaxrecon demo

test: .venv/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/.has-test
	$(BIN)/python -m pytest -n 2 -m slow

# CUDA's libraries are several gigabytes, so they are installed only beside a driver.
test-gpu: .venv/.has-test $(if $(shell command -v nvidia-smi),.venv/.has-cuda)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -rs -m gpu

# Python 3.11 gets an older JAX than later ones do, so the core is also tested on one of those.
test-newest:
	@python=$$(.ci/newest-python) || { echo "Skipped: found no Python 3.12 or newer."; exit 0; }; \
	test -d .venv-newest || $$python -m venv .venv-newest; \
	.venv-newest/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[test]' && \
	.venv-newest/bin/python -m pytest -n 2 --dist loadfile -m "not slow" tests/base tests/released tests/test_devices.py

lint: .venv/.has-dev .venv/.has-benchmark
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright

notebooks: .venv/.has-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter nbconvert --execute --to notebook --output-dir build/notebooks notebooks/*.ipynb

benchmarks: .venv/.has-benchmark
	for name in paper automatic sweep peers noise learning training speed gpu release images known; do $(BIN)/python -m benchmarks.$$name || exit 1; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxrecon needs Python 3.11 or newer: set PYTHON.")'
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
