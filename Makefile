PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench bench-large coverage-study gallery docs

demo: $(VENV)/.has-examples
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -rfEs -n 2 --dist loadgroup

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-dev
	$(BIN)/python tests/benchmarks/speed.py

bench-large: $(VENV)/.has-dev
	$(BIN)/python tests/benchmarks/large.py

coverage-study: $(VENV)/.has-dev
	$(BIN)/python tests/benchmarks/coverage_study.py --table docs/calibration.csv --picture docs/images/coverage.png

gallery: $(VENV)/.has-test
	$(BIN)/python tests/gallery.py

docs: $(VENV)/.has-test
	$(BIN)/python tests/pages.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that an install is repeated only when the dependencies change.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
