#!/bin/bash
# One task of the job array that array.sh submits. It solves its share of the subdomains.
# mpi.sbatch explains the settings for srun.
#SBATCH --job-name=dustmpi-task
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

[[ ${SLURM_CPUS_PER_TASK:-} ]] && export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=0 --wait=60 \
    dustmpi solve "$@" --task "$SLURM_ARRAY_TASK_ID" --tasks "$SLURM_ARRAY_TASK_COUNT"
status=$?

# Not SLURM_JOB_ID: the last task's is also the array's, and would requeue every task.
((status == 75 && ${SLURM_RESTART_COUNT:-0} < 20)) && scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
exit $status
