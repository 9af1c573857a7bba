PYTHON ?= python3
CORES ?= 2
BIN := .venv/bin
READY := .venv/ready
# Snakemake wakes once a timespan for every job that has finished, which at its default of 1 s costs a quarter of a core.
# The default profile cannot set this, since it would override a cluster profile's own limit.
SNAKEMAKE = $(BIN)/snakemake --cores $(CORES) --max-jobs-per-timespan 500/5s

.PHONY: all install extended test quick bench validate pins

all: $(READY)
	$(SNAKEMAKE)

install: $(READY)

extended: $(READY)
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

validate: $(READY)
	$(BIN)/python benchmarks/validate.py
	$(BIN)/python benchmarks/robustness.py

pins: $(READY)
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev \
		--no-header --no-annotate pyproject.toml --output-file envs/requirements.txt

# pip fetches uv, which installs the rest ten times as fast.
$(READY): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$$(grep '^uv==' envs/requirements.txt)"
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -r envs/requirements.txt -e . \
		|| $(BIN)/python -m pip install --quiet -r envs/requirements.txt -e .
	touch $@
