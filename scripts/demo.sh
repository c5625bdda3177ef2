#!/bin/sh
# Make a mock sky, map it on two ranks through PETSc, and draw the truth beside the result, all in ./demo.
set -eu

# Let Open MPI 4 and 5 run as root, and put two ranks on a machine with one core.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
export OMPI_MCA_mpi_yield_when_idle=1

step() {
    printf '\n$ %s\n' "$*" >&2
    "$@"
}

mkdir -p demo
step dustmpi mock disk --stars 30000 -o demo/stars.fits --overwrite
step mpirun -n 2 dustmpi solve demo/stars.fits -o demo/map.h5 --overwrite --positive
step dustmpi score demo/map.h5 demo/stars.truth.h5 -o demo/comparison.png --overwrite
printf '\nOpen demo/comparison.png to see the truth beside the map.\n' >&2
