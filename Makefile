# Each target installs what it needs into a virtual environment inside the checkout.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Idle threads sleep at once, or each process's would spin on the other's core.
PYTEST := OMP_WAIT_POLICY=passive OPENBLAS_THREAD_TIMEOUT=4 \
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile
KERNEL_TESTS := tests/kernels/test_edges.py tests/kernels/test_solver_edges.py
# adelie needs NumPy 1, and qmatmul and VapourSynth Python 3.12, so each gets its own environment.
PYTHON312 ?= python3.12
PEERS := BM3DCPU_PYTHON="$(CURDIR)/.venv-bm3dcpu/bin/python" \
	ADELIE_PYTHON="$(CURDIR)/.venv-adelie/bin/python" \
	QMATMUL_PYTHON="$(CURDIR)/.venv-qmatmul/bin/python"

.PHONY: demo test test-all bounds lint docs wheel bench compare

# A second process compiles the kernel of Newton's method while the demo compiles the others.
demo: $(VENV)/.has-imaging
	@$(BIN)/python -c "import quatnb as qn; D = qn.random.normal((16, 9), rng=0) + 3; \
		qn.bpdn(qn.Dictionary(D), qn.ones(16), 1, pure=False)" 2>/dev/null & \
	$(BIN)/quatnb demo $(if $(PHOTO),"$(PHOTO)"); status=$$?; wait; exit $$status

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

# The quick tests come first, and leave their kernels in the cache for the slow ones.
test-all: test
	$(PYTEST) -m slow

bounds: $(VENV)/.has-test
	NUMBA_BOUNDSCHECK=1 $(PYTEST) $(KERNEL_TESTS)

# FIGURES=0 runs neither the examples nor the tutorial, and so leaves out what they draw.
docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env \
		--define plot_gallery=$(or $(FIGURES),1) docs build/html

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The kernels fit one version of Numba, so they are compiled with what a new environment gets today.
# PARTS may name some parts of `quatnb compile`.
wheel:
	$(PYTHON) -m venv --clear build/wheel-venv
	build/wheel-venv/bin/python -m pip install --quiet --disable-pip-version-check wheel
	build/wheel-venv/bin/python -m pip wheel --quiet --disable-pip-version-check --no-deps \
		--wheel-dir build/wheel-venv/pure .
	build/wheel-venv/bin/python -m pip install --quiet --disable-pip-version-check \
		--force-reinstall build/wheel-venv/pure/*.whl
	build/wheel-venv/bin/python -I tools/ship_kernels.py build/wheel-venv/pure/*.whl dist $(PARTS)

# BENCH is a regular expression that picks benchmarks.
bench: $(VENV)/.has-bench
	$(BIN)/asv machine --yes
	$(BIN)/asv run --python=same --show-stderr --bench "$(or $(BENCH),.)"

compare: $(VENV)/.has-bench .venv-adelie/.ready .venv-qmatmul/.ready .venv-bm3dcpu/.ready
	$(PEERS) $(BIN)/python -m asv_benchmarks.compare $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "quatnb needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

.venv-qmatmul/.ready:
	$(PYTHON312) -m venv .venv-qmatmul
	.venv-qmatmul/bin/python -m pip install --quiet --disable-pip-version-check qmatmul
	touch $@

.venv-bm3dcpu/.ready:
	$(PYTHON312) -m venv .venv-bm3dcpu
	.venv-bm3dcpu/bin/python -m pip install --quiet --disable-pip-version-check \
		numpy vapoursynth==77 vapoursynth-bm3dcpu
	touch $@

.venv-adelie/.ready:
	$(PYTHON) -m venv .venv-adelie
	.venv-adelie/bin/python -m pip install --quiet --disable-pip-version-check adelie "numpy<2"
	touch $@
