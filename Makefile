# Each target sets up what it needs in $(VENV). For another Python:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint notebooks pictures docs wheel bench oldest newest

demo: $(VENV)/has-base
	$(BIN)/python -m chebylat

# The workers fill the cores, so NumPy's own threads would only spin. Each takes a run of
# neighbouring tests, which share their compiled programs.
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal -q

test: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m quick

# An empty XLA_FLAGS keeps tests/conftest.py from turning the compiler's optimisation down.
test-all: $(VENV)/has-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m "not quick and not optimised"
	OPENBLAS_NUM_THREADS=1 XLA_FLAGS= $(BIN)/python $(PYTEST) -m "optimised and not quick"

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# SAVE=1 stores the new outputs, and the README's picture.
notebooks: $(VENV)/has-notebooks
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter-execute $(if $(SAVE),--inplace)

# The examples of these pages save the pictures that the pages show.
pictures: $(VENV)/has-dev
	for page in index plotting fitting inverse pde; do \
		sed -n '/^```python/,/^```/{/^```/!p;}' docs/$$page.md | \
		(cd docs/pictures && $(abspath $(BIN))/python -) || exit 1; \
	done

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

# The demo, from a built wheel and away from the sources.
wheel: $(VENV)/has-base
	rm -rf dist
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .
	$(BIN)/python -m zipfile --extract dist/*.whl dist/unpacked
	cd dist/unpacked && $(abspath $(BIN))/python -m chebylat

# The tests and the docs on the lowest version that pyproject.toml allows of each package, in a
# separate environment. TESTS="tests/fit" picks some.
oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE 's/>=/==/gp' pyproject.toml | grep -oE '[a-z-]+==[0-9.]+' > .venv-oldest/bounds.txt
	PIP_CONSTRAINT=$(abspath .venv-oldest/bounds.txt) $(MAKE) VENV=.venv-oldest .venv-oldest/has-dev docs
	OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/python $(PYTEST) $(TESTS)

# The same on the latest version of each package that PYTHON can take. JAX's needs a recent one.
newest:
	$(PYTHON) -m venv --clear .venv-newest
	$(MAKE) VENV=.venv-newest .venv-newest/has-dev docs
	OPENBLAS_NUM_THREADS=1 .venv-newest/bin/python $(PYTEST) $(TESTS)

# ONLY="transforms pde" picks some.
bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/has-base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-base
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
