PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: demo test lint bench clean

demo: $(VENV)/.demo
	$(BIN)/gridhop demo $(ARGS)

test: $(VENV)/.test
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: $(VENV)/.test .cache/esp32-stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo --no-cache
	$(BIN)/mypy
	$(BIN)/mypy --config-file device_firmware/mypy.ini

bench: $(VENV)/.test
	$(INSTALL) '.[bench]'
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV) .cache build dist

# Kept apart from the environment, since they stand in for the standard library. 1.25 is the oldest that we support.
.cache/esp32-stubs: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --target $@ \
		micropython-esp32-stubs==1.25.0.post5 micropython-stdlib-stubs==1.29.0.post2

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Gridhop needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[bridge,dashboard]'
	touch $@

$(VENV)/.test: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[test]'
	touch $@
