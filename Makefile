PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

ROUTINES := $(wildcard spade_jax/kernels/internals/_cpu/*.h spade_jax/kernels/internals/_cpu/*.cc)

PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: figures docs pictures test test-slow test-all test-routines test-newest test-faulty-jax lint bench gpu-report

figures: $(VENV)/has-package
	$(BIN)/spade-jax reproduce --out figures
	@if [ -n "$$(git diff --name-only figures 2>/dev/null)" ]; then \
		echo "Some files in figures/ differ from the committed ones. That is expected: the network's"; \
		echo "float32 training depends on the processor and on JAX, and the pictures on Matplotlib."; \
		echo "All other numbers should be the same. To restore the files: git checkout figures"; \
	fi

docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

# The manual's own pictures, each from the study of its name. They take about an hour of one core.
pictures: $(VENV)/has-package
	set -e; for study in rules levels neural_fields nonlinear trajectories; do \
		$(BIN)/spade-jax run $$study --out runs/$$study; cp runs/$$study/$$study.png docs/pictures/; \
	done

test: $(VENV)/has-dev
	$(PYTEST) -m "not slow"

# These slow tests spend their time compiling. The others, which are the long calibrations and whole
# programs, are compiled as users' code is.
COMPILING := tests/kernels tests/decisions tests/montecarlo tests/nn/test_examples.py

test-slow: $(VENV)/has-dev
	$(PYTEST) -m slow --old-emitters $(COMPILING)
	$(PYTEST) -m slow $(addprefix --ignore=,$(COMPILING))

test-all: test test-slow

# What a new JAX is most likely to break: the kernels, the engine and the released interface. Of
# their slow tests it takes those that lean on JAX's internals, and leaves the calibrations and the
# long sweeps over the routines' sizes.
test-newest: $(VENV)/has-dev
	$(PYTEST) -m "not slow" tests/released tests/montecarlo tests/kernels tests/test_system.py
	$(PYTEST) -m slow tests/released tests/test_system.py tests/kernels/test_routines.py \
		$(addprefix --deselect=tests/kernels/test_routines.py::test_,dense statuses) \
		$(addprefix tests/montecarlo/test_,twins.py trials.py stand_ins.py cluster.py) \
		$(addprefix tests/montecarlo/test_,libraries.py miscompiles.py)

# Installing passes over this version, but a user may have it all the same.
test-faulty-jax: $(VENV)/has-dev
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(VENV)/faulty \
		jax==0.10.2 jaxlib==0.10.2
	PYTHONPATH=$(VENV)/faulty $(BIN)/pytest --quiet tests/montecarlo/test_miscompiles.py

# The compiled routines: built with warnings as errors, on each instruction set, and sanitised.
test-routines: $(VENV)/has-dev
	BIN=$(BIN) tests/kernels/routines.sh

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run -Werror $(ROUTINES)

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/speed.py

# Compiles for an A100 with XLA's own CUDA compiler, which needs no card.
gpu-report: $(VENV)/has-package
	$(BIN)/python benchmarks/gpu_report.py --tools $(VENV)/cuda

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "spade-jax needs Python 3.11 or later. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml $(ROUTINES) | $(BIN)/python
	@echo "Installing into $(VENV). The first time, this takes a few minutes."
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml $(ROUTINES) | $(BIN)/python
	@echo "Installing into $(VENV). The first time, this takes a few minutes."
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
