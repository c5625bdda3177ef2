"""The statistics alone: kernel, mean, noise and random draws. No MPI, no PETSc, no files."""
