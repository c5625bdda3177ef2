#!/bin/bash
# One MPI job, which requeues itself at the time limit and resumes. With dustmpi on the PATH:
#
#   sbatch --ntasks=64 --time=8:00:00 jobs/mpi.sbatch solve stars.fits -o map.h5
#
# Flags before the script's name replace those below; 'dustmpi plan' suggests some. None of these sets
# the number of tasks, which would win over a --ntasks-per-node.
#SBATCH --job-name=dustmpi
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Some versions of srun do not inherit this. Said when the job did not ask for it, it would confine each rank of
# an exclusive job to one core.
[[ ${SLURM_CPUS_PER_TASK:-} ]] && export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# Ranks that have saved their work exit with 75. A site's KillOnBadExit would kill the slower ones, and hide
# that status; --wait still ends them if one rank dies alone.
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=0 --wait=60 dustmpi "$@"
status=$?

((status == 75 && ${SLURM_RESTART_COUNT:-0} < 20)) && scontrol requeue "$SLURM_JOB_ID"
exit $status
