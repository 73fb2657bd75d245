# TFC=0 takes the latest JAX that PYTHON (3.11 to 3.13) gets, without tensorflow-compression's coder.
TFC ?= 1
PYTHON ?= python3

ifeq ($(TFC),0)
VENV := .venv-latest
INSTALL := -e '.[codecs,dev]'
else
VENV := .venv
INSTALL := -r requirements.txt
endif

.PHONY: demo test lint env peers

demo: env
	$(VENV)/bin/lic-jax demo

test: env
	$(VENV)/bin/python -m pytest -n 2 --dist loadgroup $(ARGS)

# Always on the latest libraries, since NumPy 1 gives arrays' shapes other types.
lint:
	$(MAKE) env TFC=0 PYTHON="$$(.ci/newer-python)"
	.venv-latest/bin/ruff check .
	.venv-latest/bin/ruff format --check .
	.venv-latest/bin/mypy

env: $(VENV)/.installed

$(VENV)/.installed: requirements.txt setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet $(INSTALL)
	$(VENV)/bin/python -m compileall -q lic_jax
	touch $@

# What the tests and the benchmark hold us to. Neither can share an environment with a current JAX.
peers: .venv-peer-tfc/.installed .venv-peer-compressai/.installed

.venv-peer-%/.installed: experiments/peers/%.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile -r $<
	touch $@
