PYTHON ?= python3
CORES ?= 2
BIN := .venv/bin
READY := .venv/ready

.PHONY: all install extended test bench validate pins

all: $(READY)
	$(BIN)/snakemake --cores $(CORES)

install: $(READY)

extended: $(READY)
	$(BIN)/snakemake --cores $(CORES) extended

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakemake --lint
	$(BIN)/pytest --numprocesses $(CORES) --dist loadfile

bench: $(READY)
	$(BIN)/python benchmarks/speed.py

validate: $(READY)
	$(BIN)/python benchmarks/validate.py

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
