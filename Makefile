# Each target sets up all that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint benchmark

demo: .venv/installed-demo
	$(BIN)/dist-escape demo

test: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-slow: .venv/installed-test
	$(BIN)/pytest -m slow

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The peers get an environment of their own: they are large, and pin versions.
benchmark: .venv-peers/installed
	.venv-peers/bin/python -m benchmarks.peers

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-peers/installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --editable . --requirement benchmarks/requirements.txt
	@# It asks for NumPy 1, but runs on 2.
	.venv-peers/bin/python -m pip install --quiet --no-deps adelie
	touch $@
