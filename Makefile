# Each target sets up all that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-lowest lint docs benchmark

demo: .venv/installed-demo
	$(BIN)/dist-escape demo --picture build/escape.png --overwrite

test: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-slow: .venv/installed-test
	$(BIN)/pytest -m slow

# A short test with the oldest version of each dependency that pyproject.toml allows.
test-lowest: .venv-lowest/installed
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/kernels .venv-lowest/bin/pytest tests/test_every_job.py

docs: .venv/installed-test
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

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

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -c "import tomllib; \
		print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
		| sed 's/>=/==/' > .venv-lowest/requirements.txt
	.venv-lowest/bin/python -m pip install --quiet --editable . --requirement .venv-lowest/requirements.txt \
		hypothesis pytest pytest-timeout
	touch $@
