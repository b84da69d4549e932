PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: run test lint test-long test-manual test-install test-cluster test-browser test-lowest test-newest validate validate-all bench bench-release

run: $(VENV)/.core
	$(BIN)/carma run $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test-long: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m long

test-manual: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m manual

test-install: $(VENV)/.dev
	$(BIN)/pytest -q -m install

test-cluster: $(VENV)/.dev $(VENV)/.cluster
	$(BIN)/pytest -q -m cluster

# Needs Chromium and Firefox on the PATH, or named in $CHROMIUM and $FIREFOX.
test-browser: $(VENV)/.dev $(VENV)/.dashboard $(VENV)/.browser-tests
	$(BIN)/pytest -q -m browser

# The Mesa model and sweeps, on the lowest versions that pyproject.toml allows and on the newest Python here.
PORTABLE := -m pytest -q -n auto --maxprocesses 4 -m "not cluster" tests/test_mesa_model.py tests/studies/test_sweep.py tests/studies/test_resuming.py tests/files/test_systems.py tests/files/test_text.py
# With the lowest versions of the extras too.
EXTRAS := tests/dashboard/test_guards.py tests/test_environment.py tests/calibration/test_detectors.py \
	tests/dashboard/test_dashboard.py::test_a_learner_plays_where_there_is_no_equilibrium

test-lowest: $(VENV)/.dev
	$(PYTHON) -m venv --clear $(VENV)/lowest
	$(VENV)/lowest/bin/pip install --quiet -e ".[test,browser-tests]" $$($(BIN)/python .ci/versions.py lowest)
	$(VENV)/lowest/bin/python $(PORTABLE)
	$(VENV)/lowest/bin/python -m pytest -q -m "browser or cluster or not long" $(EXTRAS)

test-newest: $(VENV)/.dev
	$$($(BIN)/python .ci/versions.py newest) -m venv --clear $(VENV)/newest
	$(VENV)/newest/bin/pip install --quiet -e ".[test]"
	$(VENV)/newest/bin/python $(PORTABLE)

validate: $(VENV)/.core
	$(BIN)/python -m validation.paper

validate-all: $(VENV)/.core
	$(BIN)/python -m validation.differences
	$(BIN)/python -m validation.population_size
	$(BIN)/python -m validation.learners
	$(BIN)/python -m validation.robustness
	$(BIN)/python -m validation.robustness traits
	$(BIN)/python -m validation.robustness ordinary
	$(BIN)/python -m validation.robustness varying
	$(BIN)/python -m validation.finite
	$(BIN)/python -m validation.finite long
	$(BIN)/python -m validation.pilots
	$(BIN)/python -m validation.pilots lane-filling
	$(BIN)/python -m validation.pairs
	$(BIN)/python -m validation.mixed
	$(BIN)/python -m validation.periods
	$(BIN)/python -m validation.steps roads
	$(BIN)/python -m validation.steps surveys
	$(BIN)/python -m validation.year
	$(MAKE) validate

bench: $(VENV)/.core
	$(BIN)/python -m validation.bench $(ARGS)

# The release that it is set against needs beautifulsoup4.
bench-release: $(VENV)/.core
	$(PIP) beautifulsoup4
	$(BIN)/python -m validation.releases $(ARGS)

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Python 3.11 or later is needed: set PYTHON')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(PIP) -e .
	touch $@

# Any other stamp stands for the extra of that name.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(PIP) -e ".[$*]"
	touch $@
