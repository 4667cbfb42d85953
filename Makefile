PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-all test-next test-newest test-oldest test-plain validate lint

demo: $(VENV)/.runtime
	$(BIN)/ehtclosure demo --posterior -o demo --overwrite

# Any warning, such as a broken link, fails the build.
docs: $(VENV)/.dev
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/site

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist loadgroup -m 'not slow'

test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist loadgroup

# The adapters' tests under ehtim 1.4. EHTIM_NEXT is a folder in which it is installed, with finufft.
test-next:
	@test -d '$(EHTIM_NEXT)'/ehtim-1.4*.dist-info || { echo "EHTIM_NEXT must name a folder in which ehtim 1.4 is installed" >&2; exit 1; }
	PYTHONPATH='$(EHTIM_NEXT)' $(BIN)/python -m pytest -n auto tests/adapters -k 'not real_data'

# What other versions of the libraries could break: the numerical core, and every format.
QUICK := -m 'not slow' -k 'not real' tests/core/likelihoods tests/core/test_compiled.py \
	tests/core/sky/test_variable.py tests/adapters/test_imager.py tests/adapters/test_selfcal.py \
	tests/io/test_uvfits.py

# The dev extras hold numpy back, so the quick tests run again on what a user's pip would choose.
test-newest: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --upgrade --no-warn-conflicts --target $(VENV)/newest numpy numba scipy
	PYTHONPATH=$(VENV)/newest NUMBA_CACHE_DIR=$(VENV)/newest/cache $(BIN)/python -m pytest -n auto $(QUICK)

# The same on the lowest version that setup.cfg allows of each requirement, with a fit and its files.
test-oldest:
	$(PYTHON) -m venv $(VENV)/oldest
	$(VENV)/oldest/bin/python -m pip install --quiet pytest pytest-socket \
		$$(sed -n '/^install_requires/,/^$$/s/^ *\([a-z0-9_-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg)
	NUMBA_CACHE_DIR=$(VENV)/oldest/cache $(VENV)/oldest/bin/python -m pytest $(QUICK) \
		tests/workflows/test_components.py::test_a_folder_opens_whole_and_plots

# As on a processor of 2008, which rounds differently. Posteriors are not held to stored values.
test-plain: $(VENV)/.dev
	NPY_ENABLE_CPU_FEATURES=SSE2 OPENBLAS_CORETYPE=Nehalem NUMBA_CPU_NAME=generic \
		NUMBA_CACHE_DIR=$(VENV)/plain $(BIN)/python -m pytest tests/released -k 'not posteriors_keep'

# It takes some hours, and resumes. PARTS may name some of the parts in benchmarks/validate.py.
validate: $(VENV)/.runtime
	@test -n "$$EHTCLOSURE_DATA" || { echo "EHTCLOSURE_DATA must name the real data" >&2; exit 1; }
	$(BIN)/python benchmarks/validate.py $(PARTS)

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
