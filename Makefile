# Each target does the set-up that it needs. scripts/setup.sh explains CONDA=1, MPI=mpich and PYTHON=...
export VENV := .venv
export PATH := $(abspath $(VENV))/bin:$(PATH)
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env env PATH="$(PATH)")

.PHONY: setup demo docs test test-cluster test-lowest test-newest

setup:
	@scripts/setup.sh

demo: setup
	scripts/demo.sh

# The manual as a site, in build/site. A link that leads nowhere fails it.
docs: setup
	$(VENV)/bin/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/site

test: setup docs
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy
	$(VENV)/bin/pytest --numprocesses 2

# SLURM, two hosts, Apptainer, clean installs, random kills and the web page in a browser.
test-cluster: setup
	$(AS_ROOT) scripts/setup-cluster.sh
	$(AS_ROOT) $(VENV)/bin/pytest -m cluster --numprocesses 2 --dist loadfile

# The lower bounds of pyproject.toml. Those of Python, PETSc and SLEPc are met on Debian 12.
test-lowest:
	LOWEST=1 scripts/setup.sh build/lowest
	cd build/lowest && PATH="$$PWD/bin:$$PATH" && dustmpi doctor && ../../scripts/smoke.sh

# The newest stack on conda-forge and PyPI, under each MPI. To take newer versions, delete build/.
test-newest:
	$(MAKE) test VENV=build/openmpi CONDA=1 MPI=openmpi
	$(MAKE) test VENV=build/mpich CONDA=1 MPI=mpich
