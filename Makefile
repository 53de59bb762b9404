PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-bounds test-slow test-gpu lint docs

run: .venv/.installed
	$(BIN)/python evaluate.py --config configs/default.yaml

test: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2

# Kernels check no bounds unless they are compiled to. The cache keeps the two kinds apart.
test-bounds: .venv/.installed-dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -n 2 tests/_jit/test_kernels.py tests/_jit/test_routes.py tests/linalg tests/inference

test-slow: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 -m slow

# With the interpreter that has your CUDA build of torch; it installs nothing. DEVICE=cpu runs the same steps.
# The log level keeps the profiler's notes out of the table.
DEVICE ?= cuda
BATCHES ?= 256 4096
test-gpu:
	$(PYTHON) -m pytest tests/gpu --confcutdir tests/gpu --device $(DEVICE) -q $(PYTEST_FLAGS)
	KINETO_LOG_LEVEL=6 $(PYTHON) -m unfolded_jpnce benchmark --sections device --device $(DEVICE) --batches $(BATCHES) --repeats 1

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# `make docs SHORT=1` runs the tutorials in their short form. From nothing each time, since Sphinx would
# neither repeat an old warning nor see that the code under a tutorial has changed.
docs: .venv/.installed-docs
	rm -rf site build/docs docs/generated
	TUTORIAL_SHORT=$(SHORT) $(BIN)/python -m sphinx build --fail-on-warning --quiet -d build/docs/doctrees docs build/docs/html
	mv build/docs/html site
	@echo "Open site/index.html"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt $$(grep '^torch==' constraints.txt)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

.venv/.installed-docs: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[docs]'
	touch $@
