PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-next lint

demo: $(VENV)/.runtime
	$(BIN)/ehtclosure demo --posterior -o demo --overwrite

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist loadgroup -m 'not slow'

test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist loadgroup

# The adapters' tests under ehtim 1.4. EHTIM_NEXT is its source, or a requirement that pip takes.
test-next: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $(VENV)/next '$(EHTIM_NEXT)' finufft
	PYTHONPATH=$(VENV)/next $(BIN)/python -m pytest -n auto tests/adapters -k 'not real_data'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ $(VENV)/.runtime
