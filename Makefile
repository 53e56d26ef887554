PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv/lowest
BIN = $(VENV)/bin
COMPILE ?= --compile-bytecode
EXTRAS = .[dask,dev,duckdb,mariadb,postgres,rtf]
PYTEST = $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# Without bytecode, every command that the tests start would compile all its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install quick test test-lowest lint benchmark

demo: install
	$(BIN)/rtbmi demo

install: $(VENV)/installed
	$(BIN)/python -m rtbmi.pango

# uv is much quicker, but does not read pip's configuration; where that matters, pip takes over.
$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	{ $(BIN)/pip install -q uv && $(BIN)/uv pip install -q -p $(BIN)/python $(COMPILE) -c constraints.txt -e '$(EXTRAS)'; } \
		|| $(BIN)/pip install -q -c constraints.txt -e '$(EXTRAS)'
	touch $@

# Every test that needs no server.
quick: install
	$(PYTEST) -m 'not server' $(PYTEST_ARGS)

test: install
	$(PYTEST) $(PYTEST_ARGS)

# The same tests with the lowest version of each dependency that pyproject.toml allows. CI does not run this.
test-lowest: install
	$(BIN)/uv venv -q --clear -p 3.11 $(LOWEST)
	$(BIN)/uv pip install -q -p $(LOWEST)/bin/python $(COMPILE) --resolution lowest-direct -e '$(EXTRAS)'
	$(LOWEST)/bin/pytest $(PYTEST_ARGS)

# mypy cannot follow the editable install's folder mapping, so it reads a built copy.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/pip install -q --no-deps --no-build-isolation --no-compile --target build/typed .
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p rtbmi

benchmark: install
	$(BIN)/python benchmarks/run.py
