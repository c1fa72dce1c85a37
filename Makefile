PYTHON ?= python3
BIN := .venv/bin
DEMO := outputs/demo
BY_NAME := 'hydra.sweep.subdir=$${figure.name}' overwrite=true

.PHONY: demo test lint figures pictures bench device reference

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/.installed

demo: .venv/.installed
	mkdir -p $(DEMO)
	$(BIN)/jbpe simulate --sensor twin-fock --points 200 --shots 100 -o $(DEMO)/scan.csv
	$(BIN)/jbpe simulate --sensor twin-fock --theta 0.94 --shots 200 --seed 1 -o $(DEMO)/shots.csv
	$(BIN)/jbpe calibrate $(DEMO)/scan.csv -o $(DEMO)/sensor.npz --plot $(DEMO)/calibration.png
	$(BIN)/jbpe estimate $(DEMO)/sensor.npz $(DEMO)/shots.csv --plot $(DEMO)/posterior.png

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	@command -v cc >/dev/null || { echo "The tests of jbpe export need a C compiler: install gcc or clang."; exit 1; }
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# The longest goes first, so that the others run beside it.
figures: .venv/.installed
	$(BIN)/jbpe run --multirun figure=fig5,fig4,fig3,fig2,fig1 hydra/launcher=joblib \
		hydra.launcher.n_jobs=2 hydra.sweep.dir=outputs/figures $(BY_NAME)

# Every picture of the manual, anew. This takes from 20 minutes to over an hour on two cores.
pictures: figures
	$(BIN)/python -m jbpe.experiments.pictures docs/tutorial.md outputs/reference
	$(BIN)/jbpe run --multirun figure=comparison,readings,adaptive,two_parameters,drift,vector \
		hydra/launcher=joblib hydra.launcher.n_jobs=2 \
		hydra.sweep.dir=outputs/pictures $(BY_NAME)
	$(BIN)/jbpe run --multirun figure=fig4,fig5 method=spline-network \
		hydra.sweep.dir=outputs/splines $(BY_NAME)
	cp outputs/figures/*/*.png outputs/pictures/*/*.png outputs/reference
	for name in fig4 fig5; do cp outputs/splines/$$name/$$name.png outputs/reference/$$name-splines.png; done

reference: .venv/.installed
	$(BIN)/python -m jbpe.experiments.reference > docs/api.md

# It installs nothing: a device needs its own build of JAX. PYTHON, if given, goes before .venv.
device:
	$(or $(and $(filter file,$(origin PYTHON)),$(wildcard $(BIN)/python)),$(PYTHON)) -m experiments.device

bench: .venv/.installed-bench
	$(BIN)/python -m jbpe.experiments.benchmarks $(ROWS)
