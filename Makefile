PYTHON ?= python3
VENV := .venv
RUN := $(VENV)/bin/python
READY := $(VENV)/.installed
TOOLS := $(VENV)/.installed-dev
EXPERIMENTS := tables robustness ablation paper_cpu baselines universal generalisation routed forward public_networks scheduling design replay \
	many_networks paper_cost bench calibration estimation faults leaks sensors large_network

.PHONY: install train evaluate test lint docs $(EXPERIMENTS)

install: $(READY)

$(READY) $(TOOLS): pyproject.toml constraints.txt
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --constraint constraints.txt --editable '.$(if $(filter $(TOOLS),$@),[dev])'
	touch $@ $(READY)

# On Zhi Jiang, or as in: make train ARGS="network=fossolo seed=1"
train evaluate: $(READY)
	$(RUN) -m pignn_lightning.$@ $(or $(ARGS),network=zhijiang)

test: $(TOOLS)
	$(RUN) -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(TOOLS)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# make ablation ARGS="--jobs 2", or ARGS=--quick
$(EXPERIMENTS): $(TOOLS)
	$(RUN) -m experiments.$@ $(ARGS)
	$(RUN) -m experiments.docs

docs: $(TOOLS)
	$(RUN) -m experiments.docs
