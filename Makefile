# Each target installs what it needs into a virtual environment inside the checkout.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.has-imaging
	$(BIN)/quatnb demo $(if $(PHOTO),"$(PHOTO)")

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# BENCH is a regular expression that picks benchmarks.
bench: $(VENV)/.has-bench .venv-adelie/.ready
	$(BIN)/asv machine --yes
	ADELIE_PYTHON="$(CURDIR)/.venv-adelie/bin/python" \
		$(BIN)/asv run --python=same --show-stderr --bench "$(or $(BENCH),.)"

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "quatnb needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

# adelie needs NumPy 1.
.venv-adelie/.ready:
	$(PYTHON) -m venv .venv-adelie
	.venv-adelie/bin/python -m pip install --quiet --disable-pip-version-check adelie "numpy<2"
	touch $@
