PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# mypy and the import linter see the package as it is installed, in this tree of links.
LINKS := build/lint
IN_PARALLEL := -n auto --maxprocesses 4 --dist worksteal

# Most installed modules are never imported, so each is compiled on its first use, and kept for the next process.
export PIP_COMPILE := 0
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test-quick test test-long test-all test-oldest lint docs site clean

demo: $(VENV)/.installed
	$(BIN)/ilacsim run valley --out runs/valley

QUICK := $(addprefix tests/,test_scenarios/radio test_scenarios/flight test_scenarios/loading test_scenarios/read \
	test_planner/theory test_planner/requirements test_planner/test_situation.py test_sim/positioning test_sim/records \
	test_sim/signal/test_prs.py test_sim/traffic/test_scheduler.py test_sim/radio/test_draws.py \
	test_analysis/validation/test_checks.py test_analysis/validation/test_green_and_wrong.py)

test-quick: $(VENV)/.installed-test
	$(BIN)/pytest $(IN_PARALLEL) -m "not long and not slow" $(QUICK)

test: $(VENV)/.installed-test
	$(BIN)/pytest $(IN_PARALLEL) -m "not long and not slow"

test-long: $(VENV)/.installed-test
	$(BIN)/pytest $(IN_PARALLEL) -m "long and not slow"

test-all: $(VENV)/.installed-test
	$(BIN)/pytest $(IN_PARALLEL)

# All but the slowest tests, with each dependency at the minimum that pyproject.toml declares.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | sed 's/\[.*\]//; s/>=/==/' > $(VENV)-oldest/minimum.txt
	$(VENV)-oldest/bin/pip install --quiet --constraint $(VENV)-oldest/minimum.txt --editable ".[test]"
	$(VENV)-oldest/bin/pytest $(IN_PARALLEL) -m "not slow"

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(LINKS)/ilacsim && mkdir -p $(LINKS)/ilacsim
	ln -s $(addprefix "$(CURDIR)"/,$(wildcard ilacsim/*.py*) scenarios planner sim analysis) $(LINKS)/ilacsim
	cp pyproject.toml $(LINKS)
	cd $(LINKS) && "$(abspath $(BIN))/mypy"
	cd $(LINKS) && "$(abspath $(BIN))/lint-imports"

# Rewrites the references from the schema and the docstrings, and the pictures from the manual's examples.
docs: $(VENV)/.installed-test
	$(BIN)/python -m docs.generate
	ILACSIM_KEEP_PICTURES=1 $(BIN)/pytest tests/test_ilacsim/test_docs.py

# Builds the manual in build/site, and fails on a broken link or anchor. `mkdocs serve` shows it with its search.
site: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf $(VENV) $(VENV)-oldest build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache .hypothesis .import_linter_cache
