#!/usr/bin/env bash
# Install dustmpi with MPI, PETSc and SLEPc, in a venv that sees a Python which has them.
#
#   scripts/setup.sh          .venv in the checkout (or $VENV): editable, with the tools for tests and docs
#   scripts/setup.sh FOLDER   a plain install in a venv of its own, as the container has
#
#   CONDA=1 [MPI=mpich]       take that Python from conda-forge, with no root
#   PYTHON=/path/to/python    take this one; with BUILD_PETSC=1, pip builds PETSc and SLEPc for it
#   LOWEST=1                  install the lowest versions that pyproject.toml allows
#
# The venv remembers CONDA, MPI and PYTHON. With none of them: apt if it can be used, and else conda-forge.
set -euo pipefail
venv=${1:+$(realpath -m "$1")}
cd "$(dirname "$0")/.."

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; }
has_petsc() { "$1" -c 'import petsc4py, slepc4py' 2>/dev/null; }

from_apt() {
    [[ -e /etc/debian_version ]] || return
    [[ ! -e /usr/bin/python3 ]] || is_recent /usr/bin/python3 || return
    # Without the two -dev packages, the bindings do not find their libraries.
    local packages=(ca-certificates python3-venv openmpi-bin libopenblas0-pthread
        python3-mpi4py python3-petsc4py python3-slepc4py libpetsc-real-dev libslepc-real-dev)
    scripts/apt.sh --possible "${packages[@]}" || return
    scripts/apt.sh "${packages[@]}" || fail "apt failed. To do without it: make setup CONDA=1"
}

if [[ -n $venv ]]; then
    project=(".[petsc]")
else
    venv=$(realpath -m "${VENV:-.venv}") project=(--editable ".[petsc,test,docs]")
fi

# The stack is the name of an MPI from conda-forge, or else a Python.
if [[ ${CONDA:-} == 1 ]]; then
    stack=${MPI:-$(grep -sx mpich "$venv/chosen" || echo openmpi)}
    [[ $stack == openmpi || $stack == mpich ]] || fail "MPI is '$stack'. Say MPI=openmpi or MPI=mpich."
else
    stack=${PYTHON:-$(cat "$venv/chosen" 2>/dev/null || true)}
fi
chosen=$stack
if [[ -z $stack ]]; then
    if from_apt; then
        stack=/usr/bin/python3 # the only one that sees apt's bindings
    elif [[ -n ${BUILD_PETSC:-} ]] || has_petsc python3; then
        stack=python3
    else
        stack=openmpi chosen=openmpi
    fi
fi

python=$stack
if [[ $stack == openmpi || $stack == mpich ]]; then
    scripts/conda.sh "$venv/conda" <(sed "s/- openmpi$/- $stack/" environment.yml)
    python=$venv/conda/bin/python
fi
stamp=$(cat pyproject.toml environment.yml scripts/setup.sh - <<<"$PWD $stack" | cksum)
[[ $# == 0 && $(cat "$venv/set-up" 2>/dev/null) == "$stamp" ]] && exit 0

is_recent "$python" || fail "dustmpi needs Python 3.11 or later. Name one: make setup PYTHON=/path/to/python"
base=$("$python" -c 'import sys; print(sys.base_prefix)')
# A conda environment has an MPI of its own, and no other launcher can start its ranks.
own_launcher=$([[ -d $base/conda-meta ]] && command -v "$base/bin/mpirun" || true)
[[ $own_launcher ]] || command -v mpirun >/dev/null ||
    fail "There is no mpirun. Install Open MPI or MPICH (on a cluster: module load openmpi), and try again."
if has_petsc "$python"; then
    # The bindings work only with the major version of NumPy that they were built for.
    numpy=$("$python" -c 'import numpy; print(numpy.__version__.split(".")[0])')
    project+=("numpy==$numpy.*")
    # From 26 on, pyarrow does not import under NumPy 1, and does not tell pip.
    [[ $numpy == 1 ]] && project+=("pyarrow<26")
elif [[ -z ${BUILD_PETSC:-} ]]; then
    fail "$python has no petsc4py and slepc4py. Do one of these:" \
        "  make setup CONDA=1          takes them from conda-forge, with no root" \
        "  make setup BUILD_PETSC=1    builds them, in about half an hour" \
        "  pip install .               does without them, and has the direct solver only"
fi

echo "Installing dustmpi in $venv"
identity='import sys; print(sys.base_prefix, sys.version_info[:2])'
if [[ -e $venv/pyvenv.cfg && $("$venv/bin/python" -c "$identity" 2>&1) != $("$python" -c "$identity") ]]; then
    echo "It was made from another Python, and is made again."
    rm -rf "${venv:?}"/{bin,include,lib,lib64,pyvenv.cfg,set-up}
fi
[[ -x $venv/bin/pip ]] || "$python" -m venv --system-site-packages "$venv"
echo "$chosen" >"$venv/chosen"
for name in ${own_launcher:+mpirun mpiexec}; do
    # No link would do: a launcher looks for its helpers beside the path that started it.
    printf '#!/bin/bash\nexec %q "$@"\n' "$base/bin/$name" >"$venv/bin/$name"
    chmod +x "$venv/bin/$name"
done
[[ -n ${LOWEST:-} ]] && project+=($("$python" scripts/lowest.py))
"$venv/bin/python" -m pip install --quiet --no-warn-conflicts "${project[@]}"
mkdir -p "$venv/share/dustmpi"
echo "dustmpi doctor requires MPI, PETSc and SLEPc here." >"$venv/share/dustmpi/full-install"

export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
if (($#)); then
    "$venv/bin/dustmpi" doctor --no-solve # compiled code would suit only this machine's processor
else
    "$venv/bin/dustmpi" doctor
    echo "$stamp" >"$venv/set-up"
fi
echo "Ready. To use it: source $venv/bin/activate"
