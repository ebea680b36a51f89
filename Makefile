ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif
export MOREC_OFFLINE := 1

.PHONY: run test lint

# Learn to run from random HalfCheetah data. More flags: make run ARGS="--seed 1"
run: .venv/installed
	$(BIN)/morec train halfcheetah-random-v2 --offline $(ARGS)

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt
	$(if $(wildcard $(BIN)/pip*),,$(PYTHON) -m venv .venv)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	echo done > $@
