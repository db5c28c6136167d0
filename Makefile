PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := project/test_structure model/test_problem model/test_networks engine/test_driver methods/test_published_rules data/test_text_and_array_formats

.PHONY: demo wheel test quick docs lint bench bench-short check-install clean

demo: $(VENV)/.core
	$(BIN)/dipgm demo

# TARGETS may name some of x86-64-v3 and x86-64-v4.
wheel: $(VENV)/.wheel
	$(BIN)/python tools/build_wheel.py $(TARGETS)

# The demo goes first, so that the test workers find the common kernels in the cache.
test: $(VENV)/.dev demo
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

quick: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 $(QUICK:%=tests/%.py)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# adelie pins NumPy 1, but runs on 2.
bench: $(VENV)/.dev $(VENV)/.bench $(VENV)/.wheel
	$(BIN)/python -m pip install -q --no-deps adelie
	$(BIN)/python -m bench.roofline
	$(BIN)/python -m pytest -q bench --benchmark-columns min,median,rounds

bench-short: $(VENV)/.dev
	$(BIN)/python -m pytest -q bench/test_guards.py bench/test_scale.py bench/test_fits.py -m short

check-install: $(VENV)/.dev $(VENV)/.wheel
	.ci/check-install $(BIN)/python

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs $(VENV)/.wheel: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
