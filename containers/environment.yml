# Apptainer, where the system has none: conda env create -f containers/environment.yml
name: apptainer
channels:
  - conda-forge
dependencies:
  - apptainer>=1.4
