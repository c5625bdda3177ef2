# The compiled stack that PyPI has no wheels for. pip adds dustmpi and the rest of pyproject.toml on top.
# `make setup CONDA=1` does both; by hand: conda env create -f environment.yml, activate it, pip install .
name: dustmpi
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - numpy
  - libblas=*=*openblas
  - openmpi
  - mpi4py
  - petsc=*=*real*
  - petsc4py
  - slepc4py
