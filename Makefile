PYTHON ?= python3
VENV := .venv
RUN := $(VENV)/bin/python
READY := $(VENV)/.installed
EXPERIMENTS := tables robustness ablation paper_cpu universal generalisation public_networks pipe_sizing bench

.PHONY: install train evaluate test lint docs $(EXPERIMENTS)

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --constraint constraints.txt --editable '.[dev]'
	touch $@

# make train ARGS="network=fossolo seed=1"
train evaluate: $(READY)
	$(RUN) -m pignn_lightning.$@ $(ARGS)

test: $(READY)
	$(RUN) -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(READY)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# make ablation ARGS="--jobs 2", or ARGS=--quick
$(EXPERIMENTS): $(READY)
	$(RUN) -m experiments.$@ $(ARGS)
	$(RUN) -m experiments.docs

docs: $(READY)
	$(RUN) -m experiments.docs
