PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH ?= torch==2.13.0
# The lower bounds of install_requires in setup.cfg, as pins.
OLDEST := $(shell sed -n '/^install_requires/,/^$$/s/^ *\([a-z-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg)

.PHONY: demo test test-slow test-oldest test-newest lint docs pages

demo: $(VENV)/base
	$(BIN)/python examples/eight_schools.py

test: $(VENV)/dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m 'not slow'

test-slow: $(VENV)/dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m slow

test-oldest:
	$(MAKE) test VENV=.venv-oldest TORCH='$(OLDEST)'

test-newest:
	rm -rf .venv-newest
	$(MAKE) test VENV=.venv-newest TORCH=torch

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/dev
	$(BIN)/mkdocs build --strict

pages: $(VENV)/dev
	MPLBACKEND=agg $(BIN)/python -m tools.pages

$(VENV)/base: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH) --editable .
	touch $@

$(VENV)/dev: $(VENV)/base
	$(BIN)/pip install --quiet $(TORCH) --editable '.[dev]'
	touch $@
