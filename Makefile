# Each target builds the virtual environment that it needs. CONTRIBUTING.md says what they are for.
PYTHON ?= python3
DEMO := .venv/demo
TEST := .venv/test
OLDEST := .venv/oldest
PYTEST := pytest --numprocesses 5 --dist loadgroup

PINS := --constraint requirements.lock

# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo lint check test test-oldest schemas docs lock

demo: $(DEMO)/installed
	@$(DEMO)/bin/halfwidth demo --report demo-report.html

lint: $(TEST)/installed
	$(TEST)/bin/ruff check .
	$(TEST)/bin/ruff format --check .
	$(TEST)/bin/mypy

check: lint
	HYPOTHESIS_PROFILE=quick $(TEST)/bin/pytest --quiet --numprocesses auto -m "not slow"

test: lint
	$(TEST)/bin/$(PYTEST)

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/$(PYTEST)

schemas: $(TEST)/installed
	$(TEST)/bin/python -m halfwidth.model.schemas schemas

docs: $(TEST)/installed
	$(TEST)/bin/python -m harness.manual

# It keeps each version that still fits. `make lock UPGRADE=--upgrade` takes the newest.
lock:
	test -x $(TEST)/bin/uv || $(MAKE) $(TEST)/installed
	$(TEST)/bin/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 $(UPGRADE) \
		--quiet --no-annotate --custom-compile-command "make lock" --output-file requirements.lock

$(TEST)/installed: EXTRAS := [dev]
$(OLDEST)/installed: EXTRAS := [test]
$(OLDEST)/installed: PINS := --constraint .venv/floors.txt
$(OLDEST)/installed: .venv/floors.txt

.venv/floors.txt: pyproject.toml tests/support/floors.py
	@mkdir -p $(@D)
	$(PYTHON) tests/support/floors.py $@

.venv/%/installed: pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "halfwidth needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check $(PINS) --editable '.$(EXTRAS)'
	@touch $@
