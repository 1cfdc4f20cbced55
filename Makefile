# Every target sets up what it needs. docs/development.md has the details.
MAKEFLAGS += --no-print-directory
.DEFAULT_GOAL := help
.PHONY: help bench chaos simulate demo test test-integrations test-unit check format generate lock cluster image deploy cluster-down

# The tests start hundreds of Python processes. Without cached bytecode, each one compiles all its imports.
unexport PYTHONDONTWRITEBYTECODE

BIN := .venv/bin
VENV := .venv/.synced
COMPILE := hack/uv pip compile pyproject.toml --quiet --extra operator --universal --generate-hashes \
	--python-version 3.11 --custom-compile-command 'make lock' --no-emit-package treadle
SCRIPTS = $(shell grep -rlE '^.!.*bash$$' hack .ci)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-13s %s\n", $$1, $$2 }' Makefile

demo: deploy ## Run the example Tasks on a real cluster
	@hack/demo

test: $(VENV) image ## Run the tests, on a real cluster (KUBERNETES=1.32 selects a version)
	@hack/browser
	@hack/cluster enforce-network-policies
	status=0; \
	$(BIN)/pytest -n 2 -m 'not shared' || status=1; \
	$(BIN)/pytest -n 6 -m 'shared(release="installed")' tests/cluster || status=1; \
	$(BIN)/pytest -n 6 -m 'shared(release="idle")' tests/cluster || status=1; \
	exit $$status

test-integrations: $(VENV) image ## Test with Flux's and Argo CD's own code, which takes 10 minutes to build
	@hack/integrations
	$(BIN)/pytest tests/integrations

bench: export ETCD = current
bench: $(VENV) deploy ## Compare Treadle with plain Jobs, Celery and bare API writes (PARTS=... for some)
	@hack/bench $(PARTS)

chaos: $(VENV) image ## Run 2,000 Tasks through every kind of fault, and check the guarantees (10 minutes)
	$(BIN)/python -m tests.chaos

simulate: $(VENV) ## Run the simulation with more seeds (SEEDS=0:500)
	SEEDS=$(or $(SEEDS),0:500) $(BIN)/pytest tests/simulation -k guarantees_hold

test-unit: $(VENV) ## Run the tests that need no cluster
	$(BIN)/pytest tests/unit tests/simulation

check: $(VENV) ## Check style, types, imports, scripts, generated files, compatibility and the chart
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck --external-sources --check-sourced --source-path=SCRIPTDIR $(SCRIPTS)
	$(BIN)/python -m hack.generate --check
	$(BIN)/python -m hack.surface
	hack/helm lint --strict charts/treadle
	hack/promtool check rules --lint-fatal charts/treadle/files/alerts.yaml
	hack/promtool test rules tests/alerts.yaml

format: $(VENV) ## Format the Python code and sort its imports
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format .

generate: $(VENV) ## Rewrite the generated files
	$(BIN)/python -m hack.generate

lock: ## Update requirements/ from pyproject.toml
	$(COMPILE) --group dev -o requirements/dev.txt
	$(COMPILE) -c requirements/dev.txt --no-annotate -o requirements/operator.txt
	hack/uv pip compile --quiet --group bench --universal --generate-hashes --python-version 3.11 \
		--custom-compile-command 'make lock' --no-annotate -o requirements/bench.txt

cluster: ## Start the development cluster, or repair it
	@hack/cluster up

image: cluster ## Build treadle:dev and load it into the cluster
	@hack/image

deploy: image ## Install or upgrade the chart with that image
	@hack/deploy

cluster-down: ## Remove the cluster; keep the caches
	@hack/cluster down

$(VENV): requirements/dev.txt pyproject.toml
	test -x $(BIN)/python || hack/uv venv --quiet --allow-existing .venv
	hack/uv pip sync --quiet --python .venv requirements/dev.txt
	hack/uv pip install --quiet --python .venv --no-deps -e .
	@touch $@
