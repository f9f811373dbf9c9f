# `make demo` and `make test` each set up what they need in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet
CPU_TORCH := torch==2.13.0+cpu

.PHONY: demo test lint docs site install install-dev

demo: install
	$(BIN)/sunahead demo

test: install-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -rs -n auto --maxprocesses 4 --dist loadfile

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: install-dev
	$(BIN)/python docs/reference/generate.py

site: install-dev
	$(BIN)/mkdocs build

install: .venv/.device
install-dev: .venv/.workstation

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.device: pyproject.toml | $(BIN)/python
	@echo "Installing Sunahead in .venv; the first time takes a minute or two."
	$(PIP) -e .
	@touch $@

# On Linux the usual torch package brings gigabytes of CUDA. Without an NVIDIA GPU, take the CPU build:
# from pip's own sources if they have it, or else from PyTorch's.
.venv/.workstation: pyproject.toml | $(BIN)/python
	@echo "Installing Sunahead with its training and test tools in .venv; the first time takes a few minutes."
	@if [ "$$(uname)" = Linux ] && ! nvidia-smi -L >/dev/null 2>&1 && ! $(BIN)/python -m pip show -q torch 2>/dev/null; then \
		$(PIP) $(CPU_TORCH) 2>/dev/null || $(PIP) $(CPU_TORCH) --index-url https://download.pytorch.org/whl/cpu; \
	fi
	$(PIP) -e '.[train,dev]'
	@touch $@ .venv/.device
