PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
UV := $(BIN)/uv --quiet
# Each is a dependency group in pyproject.toml, with an environment of its own in .peers.
PEERS := aider llm sdks bench

.PHONY: demo test lint installs lowest newest fleet raft simulation peers vm chaos fuzz bench lock

demo: $(VENV)/.product
	$(BIN)/authctl demo

test: $(VENV)/.dev
	tests/packages.sh tests/packages.txt
	$(BIN)/pytest -q -n 3 $(ONLY)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A wheel and a git install each run the demo from outside the checkout.
installs: $(VENV)/.dev
	tests/installs.sh $(abspath $(BIN))

# The tests, on the lowest version of each dependency that pyproject.toml allows.
LOWEST ?= .peers/lowest
lowest: | $(BIN)/uv
	$(PYTHON) -m venv --clear $(LOWEST)
	$(UV) pip compile --resolution lowest-direct --no-deps --python $(LOWEST) pyproject.toml \
		--extra bedrock --extra vertex --extra foundry > $(LOWEST)/pins.txt
	$(UV) pip install --python $(LOWEST) -c $(LOWEST)/pins.txt -e '.[dev]'
	tests/packages.sh tests/packages.txt
	$(LOWEST)/bin/pytest -q -n 3 $(ONLY)

# The tests, on the newest Python. `make newest NEWEST=PROGRAM` names one that is not on PATH.
NEWEST ?= python3.14
newest:
	$(MAKE) PYTHON=$(NEWEST) VENV=.peers/newest test

# Sharing, against a real Vault or OpenBao.
fleet: $(VENV)/.dev
	tests/credentials/sharing/install_vault.sh
	$(BIN)/pytest -q -n 2 -m peer tests/credentials/sharing/test_vault.py tests/cli/test_status.py

# Ten daemons on a three-node cluster whose leader is killed.
raft: $(VENV)/.dev
	tests/credentials/sharing/install_vault.sh
	$(BIN)/pytest -q -s -m peer --timeout 1200 tests/credentials/sharing/test_raft.py

# 1,000 machines that share a login for 30 days, and 100,000 jobs that share a budget (12 minutes).
simulation: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python -m credentials.sharing.simulation
	PYTHONPATH=tests $(BIN)/python -m credentials.sharing.jobs

# Against real tools that are too big for CI.
peers: $(VENV)/.dev .peers/node/complete $(patsubst %,.peers/%/complete,aider llm sdks)
	tests/packages.sh tests/packages.txt tests/peers/packages.txt
	tests/peers/install_idp.sh
	$(BIN)/pytest -q -m peer tests/peers tests/client tests/usage

# The service under a real systemd, in qemu. Debian 12 has systemd 252, and Debian 13 has 257.
SUITES ?= bookworm trixie
vm: $(VENV)/.dev
	tests/packages.sh tests/vm/packages.txt
	for suite in $(SUITES); do tests/vm/install.sh $$suite $(abspath $(BIN))/uv || exit; done
	$(BIN)/pytest -q -m peer --timeout 1800 tests/vm -k '$(subst $() , or ,$(SUITES))'

# Random operations under pairs of faults, for about half an hour. CI runs one seed.
SEEDS ?= 150
chaos: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 tests/chaos --seeds $(SEEDS) --steps 56

# The property tests, with fresh seeds and fifty times the examples.
fuzz: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m hypothesis --hypothesis-profile fuzz --timeout 900

# The product is installed as pipx leaves it: compiled, and with no .pth file to slow Python down.
bench: $(VENV)/.dev .peers/bench/complete .peers/bench/release/complete
	tests/packages.sh bench/packages.txt
	$(PYTHON) -m venv --clear --without-pip .peers/bench/product
	$(UV) pip install --python .peers/bench/product --compile-bytecode --reinstall-package authctl \
		-c locks/dev.txt -b locks/dev.txt .
	PYTHONPATH=tests $(BIN)/python -m bench $(ONLY)

# The last release, installed in the same way, to measure beside.
RELEASE := 8339886
.peers/bench/release/complete: .peers/bench/complete
	$(PYTHON) -m venv --clear --without-pip $(@D)
	mkdir $(@D)/source && git archive $(RELEASE) | tar -xC $(@D)/source
	$(UV) pip install --python $(@D) --compile-bytecode -c $(@D)/source/locks/dev.txt \
		-b locks/dev.txt $(@D)/source
	touch $@

# Moves every locked version to the newest. `make lock UPGRADE=` only follows pyproject.toml.
UPGRADE ?= --upgrade
COMPILE = $(UV) pip compile $(UPGRADE) --universal --python-version 3.11 --no-annotate \
	--custom-compile-command 'make lock'
lock: | $(BIN)/uv
	$(COMPILE) --all-extras pyproject.toml -o locks/dev.txt >/dev/null
	for peer in $(PEERS); do $(COMPILE) --group $$peer -o locks/$$peer.txt >/dev/null || exit; done
	cd locks && npm $(if $(UPGRADE),update,install) --silent --package-lock-only \
		--omit-lockfile-registry-resolved --ignore-scripts --no-audit --no-fund

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/pip install -q -c locks/dev.txt uv

$(VENV)/.product: pyproject.toml locks/dev.txt | $(BIN)/python
	$(BIN)/pip install -q -c locks/dev.txt hatchling editables
	$(BIN)/pip install -q -c locks/dev.txt --no-build-isolation -e .
	touch $@

# The second step downloads nothing, so it fails if the lock is behind pyproject.toml.
$(VENV)/.dev: pyproject.toml locks/dev.txt | $(BIN)/uv
	$(UV) pip install --python $(VENV) -r locks/dev.txt
	$(UV) pip install --python $(VENV) -c locks/dev.txt --no-index --no-build-isolation -e '.[dev]'
	touch $@ $(VENV)/.product

# Wheels only, so that installing runs none of their code.
.peers/%/complete: locks/%.txt | $(BIN)/uv
	$(PYTHON) -m venv --clear --without-pip $(@D)
	$(UV) pip sync --python $(@D) --only-binary :all: $<
	touch $@

# Not `npm ci`, which refuses a lock that lacks a build for any platform, as opencode's does.
# Two scripts put the programs in place. The link is there because the tests' PATH is short.
.peers/node/complete: locks/package-lock.json
	mkdir -p $(@D) && cp locks/package.json $< $(@D)
	cd $(@D) && npm install --no-save --loglevel error --ignore-scripts --no-audit --no-fund
	node $(@D)/node_modules/@anthropic-ai/claude-code/install.cjs
	node $(@D)/node_modules/opencode-ai/postinstall.mjs
	ln -sf "$$(command -v node)" $(@D)/node_modules/.bin/node
	touch $@
