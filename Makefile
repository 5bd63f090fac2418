# `make demo`, `make test` and `make test-oldest` each build their own virtual environment.
PYTHON ?= python3
DEMO := .venv/demo
TEST := .venv/test
OLDEST := .venv/oldest
PYTEST := pytest --numprocesses 3 --dist loadgroup

.PHONY: demo test test-oldest schemas

demo: $(DEMO)/installed
	@$(DEMO)/bin/halfwidth demo --report demo-report.html

test: $(TEST)/installed
	$(TEST)/bin/ruff check .
	$(TEST)/bin/ruff format --check .
	$(TEST)/bin/mypy
	$(TEST)/bin/$(PYTEST)

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/$(PYTEST)

schemas: $(TEST)/installed
	$(TEST)/bin/python -m halfwidth.model.schemas schemas

$(TEST)/installed: EXTRAS := [dev]
$(OLDEST)/installed: EXTRAS := [test]
$(OLDEST)/installed: PINS := --constraint .venv/floors.txt
$(OLDEST)/installed: .venv/floors.txt

.venv/floors.txt: pyproject.toml tests/support/floors.py
	@mkdir -p $(@D)
	$(PYTHON) tests/support/floors.py $@

.venv/%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "halfwidth needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check $(PINS) --editable '.$(EXTRAS)'
	@touch $@
