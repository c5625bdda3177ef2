# Each target does the set-up that it needs.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env env PATH="$(PATH)")

.PHONY: setup demo test test-cluster

setup:
	@scripts/setup.sh

demo: setup
	scripts/demo.sh

test: setup
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/pytest --numprocesses 2

# SLURM, two hosts, the container, clean installs, random kills and the web page in a browser.
test-cluster: setup
	$(AS_ROOT) scripts/setup-cluster.sh
	$(AS_ROOT) .venv/bin/pytest -m cluster --numprocesses 2 --dist loadfile
