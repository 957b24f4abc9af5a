BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-install test-slurm lint benchmarks clean

demo: $(READY)
	$(BIN)/mpiexec -n 2 $(BIN)/hpcrom run jet -o out
	$(BIN)/hpcrom solve out/model.h5 --at Re=37

test: $(READY)
	$(BIN)/pytest -q

# Needs root: it installs SLURM if there is none, and starts a private one.
test-slurm: $(READY)
	scripts/with-slurm.sh $(BIN)/pytest -q tests/slurm/slurm_jobs.py

# Installs the last commit into new environments, from a wheel and from a git URL.
test-install: $(READY)
	$(BIN)/pytest -q tests/install/installs.py

benchmarks: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt pymor
	$(BIN)/python benchmarks/run.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(READY): pyproject.toml constraints.txt
	sh scripts/make-venv.sh
	touch $@

clean:
	rm -rf .venv out build dist
