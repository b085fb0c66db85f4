PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests run in several processes, so idle threads must not spin. Skipped tests are listed.
PYTEST := OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -q -rfEs

.PHONY: demo test test-slow lint docs figures bench accuracy paper

demo: $(VENV)/.has-core
	$(BIN)/gas demo

test: $(VENV)/.has-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-dev $(VENV)/.has-ignition $(VENV)/.has-frame
	$(PYTEST) -m slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.has-dev
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

# Each page's own code draws its picture.
figures: $(VENV)/.has-plot
	rm -rf build/figures && mkdir -p build/figures
	for page in README.md docs/tutorial.md; do \
		sed -n '/^```python/,/^```$$/{/^```/!p;}' $$page \
			| (cd build/figures && $(abspath $(BIN))/python -) || exit 1; \
	done
	cp build/figures/*.png docs/figures

bench: $(VENV)/.has-bench
	$(BIN)/pytest bench -q

accuracy: $(VENV)/.has-accuracy
	$(BIN)/python bench/accuracy.py

paper: $(VENV)/.has-plot
	for script in examples/example*.py; do $(BIN)/python $$script || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.has-%: pyproject.toml setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
