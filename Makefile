PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet
DEVICE ?= lightning.gpu

.PHONY: demo test lint wheel test-device bench tutorials

demo: $(VENV)/.examples
	$(BIN)/python models/digits.py --output runs/digits.pt --picture runs/digits.png

test: lint wheel
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.dev
	$(BIN)/python .ci/check_wheel.py

test-device: $(VENV)/.dev
	$(BIN)/python -m pytest tests/devices/test_conformance.py --device $(DEVICE) -q

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/spheres.py
	$(BIN)/python benchmarks/cnots.py
	$(BIN)/python benchmarks/noise.py

tutorials: $(VENV)/.dev
	$(BIN)/python tutorials/run.py --write

# torch comes first, so that no other package chooses its version.
$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(PIP) torch==2.13.0
	touch $@

$(VENV)/.examples $(VENV)/.bench: $(VENV)/.%: $(VENV)/.torch pyproject.toml
	$(PIP) --editable ".[$*]"
	touch $@

# The GPU device's Python side is enough to test its rules, so its CUDA libraries are left out.
$(VENV)/.dev: $(VENV)/.torch pyproject.toml
	$(PIP) --editable ".[dev]"
	$(PIP) --no-deps pennylane-lightning-gpu==0.45.0
	touch $@
