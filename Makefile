PYTHON ?= python3
BIN := .venv/bin
SOURCE := api cli jobs distrib explore solver storage model runtime
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint bench

demo: .venv/.run
	$(BIN)/subreach check polling -c capacity=100,speed=30 -p 'Pmax=? [F<=2 "one_empty"]'

test: .venv/.dev
	$(BIN)/python deploy/warm_cache.py
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python benchmarks/versus_storm.py $(MODELS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q $(SOURCE)
	touch $@

.venv/.dev .venv/.bench: .venv/.%: .venv/.run
	$(INSTALL) --editable '.[$*]'
	touch $@
