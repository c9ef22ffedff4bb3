BIN := .venv/bin
INSTALLED := .venv/.installed
RANKS ?= 2

.PHONY: demo setup test test-floors lint docs paper bench bench-large

demo: $(INSTALLED)
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python demos/delta_gamma.py

setup: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-floors:
	$(or $(PYTHON),python3.12) scripts/floors.py build/floors
	build/floors/bin/python -m pytest -q -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)
	$(BIN)/python docs/site/build.py

paper: $(INSTALLED)
	$(BIN)/python demos/paper/all.py

bench: $(INSTALLED)
	$(BIN)/python benchmarks/work_precision.py
	$(BIN)/python benchmarks/long_runs.py
	$(BIN)/python benchmarks/adaptive.py
	$(BIN)/python benchmarks/whole_error.py

bench-large: $(INSTALLED)
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/high_degree.py

$(INSTALLED): pyproject.toml constraints.txt
	sh scripts/install.sh
	touch $@
