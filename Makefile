PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.SECONDARY:
.PHONY: papers demo test test-slow test-wheel lint docs pictures bench check-cuda

demo: $(VENV)/.installed
	$(BIN)/jaxfrac run configs/eco_epidemic.toml --out results/demo

papers: $(VENV)/.installed
	$(BIN)/python -m experiments.papers results/papers

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup -m slow

test-wheel: $(VENV)/.installed
	.ci/wheel $(BIN)/python

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict --site-dir results/site

pictures: $(VENV)/.installed
	$(BIN)/python -m experiments.manual $(ONLY)

bench: $(VENV)/.installed-bench
	$(BIN)/python -m experiments.benchmarks $(ONLY)

# In an environment of its own, so that JAX's CUDA plugin never reaches the tests.
check-cuda:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/.installed-check-cuda
	$(VENV)-cuda/bin/python -m experiments.cuda

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.installed
