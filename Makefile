PYTHON ?= python3
DEVICE ?= cuda
VENV ?= .venv
BIN := $(VENV)/bin
STUDIES := accuracy layers paper atomic_norm prior feasibility ablations robustness snapshots scenes shapes sensors trust counting honesty fault_rates methods weights tradeoff scaling memory recordings locating
PEER_STUDIES := peers speed rooms room_calibration distance separation

.PHONY: gpu demo test lint docs examples experiments checkpoints $(STUDIES) $(PEER_STUDIES)
.NOTPARALLEL:

demo: $(VENV)/installed
	$(BIN)/jade demo

test: $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses logical --maxprocesses 4 --dist worksteal

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

examples: $(VENV)/installed
	rm -rf experiments/runs/examples && mkdir -p experiments/runs/examples
	cd experiments/runs/examples && for script in $(CURDIR)/docs/examples/*.py; do \
		OMP_NUM_THREADS=1 $(abspath $(BIN))/python $$script || exit; done
	cp experiments/runs/examples/*.png docs/figures

experiments: $(STUDIES) $(PEER_STUDIES)

$(PEER_STUDIES): $(VENV)/peers
$(STUDIES) $(PEER_STUDIES): $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/python experiments/$@.py

gpu: $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/python experiments/gpu.py $(DEVICE)

# Training resumes from experiments/runs: delete that folder to start afresh.
checkpoints: $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/jade train --any-array --steps 3600 --batch-size 32 \
		--output experiments/runs/any
	cp experiments/runs/any/weights.pt checkpoints/any.pt
	OMP_NUM_THREADS=1 $(BIN)/jade train --uca 16 --radius 1 --start checkpoints/any.pt \
		--steps 3500 --batch-size 32 --learning-rate 0.012 --output experiments/runs/uca16
	cp experiments/runs/uca16/weights.pt checkpoints/uca16.pt
	OMP_NUM_THREADS=1 $(BIN)/jade train --uca 8 --radius 0.5 --start checkpoints/any.pt \
		--steps 800 --batch-size 32 --learning-rate 0.012 --output experiments/runs/uca8
	cp experiments/runs/uca8/weights.pt checkpoints/uca8.pt
	cp experiments/runs/any/loss.png experiments/runs/any/constants.png docs/figures

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev,docs]"
	touch $@

$(VENV)/peers: $(VENV)/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[peers]"
	touch $@
