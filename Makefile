# Every target sets up what it needs in .venv, inside the checkout.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2

.PHONY: demo test test-system lint docs

demo: .venv/installed
	mkdir -p .demo
	AIIDA_PATH="$(CURDIR)/.demo" $(BIN)/aiida-liberi run workflows/water.xyz --basis gpaw:dzp --output .demo/eri.npy

test: .venv/installed
	$(PYTEST) --dist loadfile -m 'not system'

# Fresh installations, the manual's examples, PostgreSQL and Slurm. `.ci/run` installs what they need.
test-system: .venv/installed
	$(PYTEST) -m system

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/mkdocs build --strict

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
