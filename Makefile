PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-first test-second lint chaos bench bench-growth bench-sizes bench-rules bench-instances bench-recovery kafka postgres

demo: .venv/installed
	$(BIN)/waystate demo $(ARGS)

# Two halves of about the same length, side by side.
SECOND := $(foreach name,command_line generated_requests recovery,tests/e2e/test_$(name).py)

test: .venv/installed-dev
	$(MAKE) -j2 test-first test-second

test-first: .venv/installed-dev
	$(BIN)/pytest -q tests/e2e $(addprefix --ignore=,$(SECOND))

test-second: lint
	$(BIN)/pytest -q -p no:cacheprovider tests/unit tests/storage examples $(SECOND)

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

chaos: .venv/installed-dev
	$(BIN)/python -W ignore -m tests.chaos $(ARGS)

bench: .venv/installed-dev
	PYTHONPATH=. $(BIN)/python -W ignore benchmarks/run.py $(ARGS)

bench-growth: .venv/installed-dev
	$(BIN)/python benchmarks/growth.py $(ARGS)

bench-sizes: .venv/installed-dev
	$(BIN)/python benchmarks/sizes.py

bench-rules: .venv/installed-dev
	$(BIN)/python benchmarks/rules.py $(ARGS)

bench-instances: .venv/installed-dev
	$(BIN)/python benchmarks/instances.py $(ARGS)

bench-recovery: .venv/installed-dev
	$(BIN)/python benchmarks/overload.py
	$(BIN)/python -W ignore -m tests.chaos.failover

kafka: .venv/installed-dev
	@$(BIN)/python -m tests.support.broker

postgres: .venv/installed-dev
	@$(BIN)/python -W ignore -m tests.support.postgres

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Waystate needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	@touch $@ .venv/installed
