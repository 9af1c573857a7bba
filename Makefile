PYTHON ?= python3
CORES ?= 2
BIN := .venv/bin
RUNS := .venv/runs
READY := .venv/ready
SNAKEMAKE = $(BIN)/snakemake --cores $(CORES)
UV = "$$(grep '^uv==' envs/requirements.txt)"

# A run turns into bytecode only the modules that it imports, and must keep them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: all install extended test quick bench validate oldest pins

all: $(RUNS)
	$(SNAKEMAKE)

# Bytecode, for the commands that follow. Some libraries ship files that do not compile.
install: $(RUNS)
	$(BIN)/python -m compileall -qq -j 0 -x '/tests/' src .venv/lib || true

extended: $(RUNS)
	$(SNAKEMAKE) extended

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakemake --lint
	$(BIN)/pytest --numprocesses $(CORES) --dist loadfile --no-loadscope-reorder

quick: $(READY)
	$(BIN)/ruff check .
	$(BIN)/pytest --numprocesses $(CORES) -m "not slow"

bench: $(READY)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/workflow.py

validate: $(RUNS)
	$(SNAKEMAKE) --configfile benchmarks/validation.yaml

# The quick tests and a small run, with each dependency at the lowest version that pyproject.toml allows.
oldest: $(READY)
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/oldest
	$(BIN)/uv pip compile --quiet --python $(BIN)/python --resolution lowest-direct pyproject.toml --output-file .venv/oldest/pins.txt
	$(BIN)/uv pip install --quiet --python .venv/oldest --constraints .venv/oldest/pins.txt -e ".[dev]"
	.venv/oldest/bin/pytest --numprocesses $(CORES) --dist loadfile -m "not slow" tests
	.venv/oldest/bin/pytest tests/pipeline/test_workflow.py -k "small or user"

pins: $(READY)
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev \
		--no-header --no-annotate pyproject.toml --output-file envs/requirements.txt

# pip fetches uv, which installs the rest ten times as fast. Python's own pip, if it has one, saves setting up another.
$(RUNS): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv --without-pip .venv
	$(PYTHON) -m pip --python $(BIN)/python install --quiet $(UV) 2>/dev/null \
		|| ($(PYTHON) -m venv .venv && $(BIN)/python -m pip install --quiet $(UV))
	$(BIN)/uv pip install --quiet --python $(BIN)/python -c envs/requirements.txt -e . pip \
		|| ($(PYTHON) -m venv .venv && $(BIN)/python -m pip install --quiet -c envs/requirements.txt -e .)
	touch $@

# The tools for tests and benchmarks, which a run does without.
$(READY): $(RUNS)
	$(BIN)/uv pip install --quiet --python $(BIN)/python -r envs/requirements.txt \
		|| $(BIN)/python -m pip install --quiet -r envs/requirements.txt
	touch $@
