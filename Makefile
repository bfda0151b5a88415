PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-exhaustive lint docs bench

demo: $(VENV)/.core
	$(BIN)/jaxhaz fit main_rotor_blade --plot overview.png
	@echo
	$(BIN)/python examples/batch.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not exhaustive"

test-exhaustive: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m exhaustive

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

$(VENV)/.core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxhaz needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
