#!/bin/bash
# As mpi.sbatch, with each rank in a container. The first argument is the image:
#
#   sbatch --ntasks=64 jobs/apptainer.sbatch dustmpi.sif solve stars.fits -o map.h5
#
# The ranks see the current folder. Name any others in APPTAINER_BIND.
#SBATCH --job-name=dustmpi
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Only this script is warned of the time limit (B:). The signal would kill the process through which Apptainer
# mounts the image, just as the work is to be saved. So the ranks are told through a file.
export DUSTMPI_STOP_FILE=dustmpi-$SLURM_JOB_ID.stop
rm -f "$DUSTMPI_STOP_FILE"
trap 'touch "$DUSTMPI_STOP_FILE"' USR1

[[ ${SLURM_CPUS_PER_TASK:-} ]] && export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=0 --wait=60 \
    apptainer exec --bind "$PWD" "$1" dustmpi "${@:2}" &
step=$!
while wait $step; status=$?; kill -0 $step 2>/dev/null; do :; done # the signal ends a wait early
rm -f "$DUSTMPI_STOP_FILE"

((status == 75 && ${SLURM_RESTART_COUNT:-0} < 20)) && scontrol requeue "$SLURM_JOB_ID"
exit $status
