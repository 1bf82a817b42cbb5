# Each target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=python3.15`.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs install-check clean

demo: $(VENV)/.extra-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -n 2

lint: $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.extra-docs
	$(BIN)/sphinx-build -W --keep-going -b html docs docs/_build/html

# Installs the package into a new environment, so it needs the package index.
install-check: $(VENV)/.extra-test
	$(BIN)/python -m pytest tests/check_install.py

clean:
	rm -rf $(VENV) build dist docs/_build docs/gallery

$(VENV)/.extra-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
