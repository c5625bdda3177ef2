"""What a run needs from its machine: ranks, PETSc, threads, compiled code, files, checkpoints, progress."""
