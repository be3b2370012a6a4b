# Every target sets up what it needs in .venv, inside the checkout.
SHELL := bash
.SHELLFLAGS := -o pipefail -c
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --durations=10
DEMO := run workflows/water.xyz --basis gpaw:dzp

.PHONY: demo demo-lowest compare-demos test test-system lint docs

# The demo has a profile of its own, so the command that it suggests at its end must name that profile.
demo: .venv/runnable
	mkdir -p .demo
	AIIDA_PATH="$(CURDIR)/.demo" $(BIN)/aiida-liberi $(DEMO) --output .demo/eri.npy \
		| sed 's|aiida-liberi show|AIIDA_PATH=.demo $(BIN)/&|'

# The demo in an environment of its own, with the lowest versions that pyproject.toml allows.
demo-lowest: .venv/installed
	.ci/lowest .demo/lowest
	AIIDA_PATH="$(CURDIR)/.demo/lowest" .demo/lowest/bin/aiida-liberi $(DEMO) --output .demo/lowest/eri.npy

# The two must agree within the tolerance of the demo.
compare-demos: demo demo-lowest
	$(BIN)/python -c "import numpy as np; \
	np.testing.assert_allclose(np.load('.demo/lowest/eri.npy'), np.load('.demo/eri.npy'), rtol=0, atol=1e-6)"

test: .venv/installed
	$(PYTEST) --dist loadfile -m 'not system'

# The earlier release, fresh installations, the manual's examples, PostgreSQL, Slurm and SSH.
# `.ci/run` installs what they need.
test-system: .venv/installed
	$(PYTEST) --dist loadgroup -m system

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/mkdocs build --strict

# All that the demo needs.
.venv/runnable: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable '.[gpaw]'
	touch $@

.venv/installed: .venv/runnable
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
