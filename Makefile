PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests run in several processes, so idle threads must not spin. Skipped tests are listed.
PYTEST := OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -q -rfEs
OLDEST_TESTS := tests/project/test_sizes.py tests/project/test_docs.py tests/cli/test_tables_read.py \
	-k 'sizes or readme or tables'
NEWEST_TESTS := tests/project/test_sizes.py tests/project/test_platforms.py tests/kernels/test_serial.py \
	tests/cli/test_tables_read.py tests/cli/test_inputs_file.py tests/model/test_workers.py \
	tests/storage/test_formats.py tests/storage/test_released.py tests/subspace/test_subspace.py

.PHONY: demo test test-slow test-newest test-oldest lint docs figures bench accuracy paper run-tests

demo: $(VENV)/.has-core
	$(BIN)/gas demo

test: $(VENV)/.has-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-dev $(VENV)/.has-ignition $(VENV)/.has-frame $(VENV)/.has-pond
	$(PYTEST) -m slow

# The newest Python of conda-forge, with the newest release of every dependency.
test-newest:
	rm -rf build/newest
	micromamba create -q -y -p $(abspath build/newest) -c conda-forge python pip
	build/newest/bin/python -m pip install -q -e ".[plot,excel]" hypothesis pytest pytest-xdist
	build/newest/bin/gas demo
	$(MAKE) -s run-tests BIN=build/newest/bin TESTS="$(NEWEST_TESTS)"

# The README's example, with the oldest release of each dependency that pyproject.toml allows.
test-oldest:
	rm -rf build/oldest
	$(PYTHON) -m venv build/oldest
	sed -n '/^dask/d; /^dependencies/,/^excel/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml > build/oldest/pins.txt
	build/oldest/bin/python -m pip install -q -c build/oldest/pins.txt -e ".[plot,excel]" hypothesis pytest pytest-xdist
	$(MAKE) -s run-tests BIN=build/oldest/bin TESTS="$(OLDEST_TESTS)"

run-tests:
	$(PYTEST) $(TESTS)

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
