PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable

# Most of the tests' time goes on compiling. Both suites, and later runs of them, share the compiled code through this.
TESTING := JAX_COMPILATION_CACHE_DIR="$${JAX_COMPILATION_CACHE_DIR:-$(CURDIR)/$(VENV)/compiled}" $(BIN)/python -m pytest

.PHONY: serve test test-long gallery bench lint

serve: $(VENV)/.installed
	PYTHONMALLOC=malloc $(BIN)/panel serve apps/ --show --address localhost

test: $(VENV)/.installed-test
	$(TESTING) --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-long: $(VENV)/.installed-test
	$(TESTING) --numprocesses 2 -m long

gallery: $(VENV)/.installed-test
	XLA_FLAGS= $(BIN)/python -m pytest --numprocesses 2 -m gallery

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/run.py

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy engines explorer apps driftscope_command.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "Driftscope needs Python 3.11 or later, but $(PYTHON) is: $$($(PYTHON) --version 2>&1)" >&2; \
		echo "Name a newer one, as in: make serve PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

# Each stamp records an install, which is repeated only when the dependencies change.
$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-test: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[test]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-bench: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[bench]'
	@touch $@
