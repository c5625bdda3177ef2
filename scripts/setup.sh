#!/usr/bin/env bash
# Install dustmpi with MPI, PETSc and SLEPc.
#
#   scripts/setup.sh          .venv in the checkout: editable, with the test tools and the Numba kernels
#   scripts/setup.sh FOLDER   a plain install in a venv of its own, as the container has
#
# On Debian and its kin the libraries come from apt. Elsewhere, or with PYTHON=/path/to/python, they are those
# that this Python already has; BUILD_PETSC=1 lets pip build PETSc and SLEPc instead.
set -euo pipefail
venv=${1:+$(realpath -m "$1")}
cd "$(dirname "$0")/.."

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

if [[ -z ${PYTHON:-} && -e /etc/debian_version ]]; then
    # Without the two -dev packages, the bindings do not find their libraries.
    scripts/apt.sh ca-certificates python3-venv openmpi-bin libopenblas0-pthread \
        python3-mpi4py python3-petsc4py python3-slepc4py libpetsc-real-dev libslepc-real-dev
    PYTHON=/usr/bin/python3 # the only one that sees apt's bindings
fi
python=${PYTHON:-python3}

if [[ -n $venv ]]; then
    project=(".[petsc]")
else
    venv=$PWD/.venv project=(--editable ".[petsc,test]")
fi
stamp=$(cat pyproject.toml scripts/setup.sh - <<<"$PWD $python" | cksum)
[[ $# == 0 && $(cat "$venv/set-up" 2>/dev/null) == "$stamp" ]] && exit 0

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "dustmpi needs Python 3.11 or later. Name one: make setup PYTHON=/path/to/python"
command -v mpirun >/dev/null ||
    fail "There is no mpirun. Install Open MPI or MPICH (on a cluster: module load openmpi), and try again."
if "$python" -c 'import petsc4py, slepc4py' 2>/dev/null; then
    # The bindings work only with the major version of NumPy that they were built for.
    numpy=$("$python" -c 'import numpy; print(numpy.__version__.split(".")[0])')
    project+=("numpy==$numpy.*")
    # From 26 on, pyarrow does not import under NumPy 1, and does not tell pip.
    [[ $numpy == 1 ]] && project+=("pyarrow<26")
elif [[ -z ${BUILD_PETSC:-} ]]; then
    fail "$python has no petsc4py and slepc4py. Do one of these:" \
        "  install them (conda install -c conda-forge petsc4py slepc4py, or module load), and try again" \
        "  make setup BUILD_PETSC=1    builds them, in about half an hour" \
        "  pip install .               does without them, and has the direct solver only"
fi

echo "Installing dustmpi in $venv"
[[ -x $venv/bin/pip ]] || "$python" -m venv --system-site-packages "$venv"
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
