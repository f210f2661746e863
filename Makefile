PYTHON ?= python3
BIN := .venv/bin
PARTS := cli codegen runtime sim templates
# A strict editable install is a tree of links, which mypy can follow. It is made anew when a file is added.
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --config-settings editable_mode=strict --editable
FILES := $(shell find $(PARTS) -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d ' ' -f 1)
LINKS := build/installed-$(FILES)

# Python 3.10 from the path or from pyenv; without either, the oldest libraries still run on $(PYTHON).
OLDEST_PYTHON ?= $(shell for python in python3.10 "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.10*/bin/python $(PYTHON); \
	do "$$python" -c '' 2>/dev/null && echo "$$python" && break; done)

.PHONY: demo demo-oldest test lint docs pictures

demo: $(LINKS)
	$(BIN)/hgpmpc demo --out build/demo

demo-oldest:
	$(OLDEST_PYTHON) -m venv .venv/oldest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv/oldest/pins.txt
	.venv/oldest/bin/pip install --quiet --no-compile --constraint .venv/oldest/pins.txt .
	.venv/oldest/bin/python --version
	.venv/oldest/bin/hgpmpc demo --out build/demo-oldest

test: .venv/test-tools $(LINKS)
	$(BIN)/pytest --quiet --numprocesses auto --dist loadfile

lint: .venv/test-tools $(LINKS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy $(addprefix --package hgpmpc.,$(PARTS))

docs: .venv/docs-tools $(LINKS)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures: .venv/test-tools $(LINKS)
	$(BIN)/python docs/tools/pictures.py

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/test-tools: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) '.[test]'
	touch $@ $(LINKS)

.venv/docs-tools: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) '.[docs]'
	touch $@ $(LINKS)

$(LINKS): .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) .
	rm -f build/installed-*
	touch $@
