# Each target uses the Firedrake that is importable, or builds one: see scripts/with-firedrake.
WITH := scripts/with-firedrake
TESTING := gurobi,cad,paraview,demos,test
NOTEBOOKS := demos/elliptic.py demos/ge_bracket.py demos/lens.py demos/mode_converter.py demos/own_pde.py demos/tomography.py

.PHONY: demo test test-all lint docs lens lens-small study benchmarks notebooks

demo:
	@$(WITH) gurobi python demos/elliptic.py

# The meshes are tiny, so optimising a kernel would take longer than running it.
test test-all: export PYOP2_CFLAGS := -O1
test: CHOSEN := parallel[match] and not long
test-all: CHOSEN := parallel[match]
test test-all:
	$(WITH) $(TESTING) python -m pytest -q -n 2 --dist worksteal -m "$(CHOSEN)"
	$(WITH) $(TESTING) mpiexec -n 2 python -m pytest -q -p no:cacheprovider -m "$(CHOSEN)"

lint:
	$(WITH) $(TESTING) python -m ruff check .
	$(WITH) $(TESTING) python -m ruff format --check .
	$(WITH) $(TESTING) python -m mypy

docs:
	$(WITH) docs python -m sphinx -q -E -W --keep-going docs build/docs
	@echo "The manual is in build/docs/index.html."

lens:
	@$(WITH) "" python -m benchmarks lens

lens-small:
	@$(WITH) "" python -m benchmarks --quick lens

study:
	@$(WITH) demos python -m benchmarks study

benchmarks:
	@$(WITH) benchmarks,cad python -m benchmarks

notebooks:
	$(WITH) demos python -m jupytext --to ipynb --update $(NOTEBOOKS)
