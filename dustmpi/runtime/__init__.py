"""What a run needs from its machine: ranks, PETSc, threads, compiled code, files, checkpoints, progress."""

from dustmpi.runtime.checkpoints import OWN_ROWS, Checkpoints, fingerprint
from dustmpi.runtime.machine import Machine, Resources
from dustmpi.runtime.ranks import ALONE, Team
from dustmpi.runtime.shared import Shared
