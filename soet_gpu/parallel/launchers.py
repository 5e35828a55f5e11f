"""What `mpirun`, `srun` and their kin tell a process. Its children inherit the same variables."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# A launcher inside a SLURM job sets its own variables beside SLURM's, so SLURM comes late.
_RANK_AND_SIZE = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_ID", ""),
    ("PALS_RANKID", ""),
    ("ALPS_APP_PE", ""),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMIX_RANK", ""),
    ("PMI_RANK", ""),
)
_DAEMONS = ("hydra", "mpirun", "mpiexec", "orte", "prte", "slurmstepd", "palsd")


class Launch(NamedTuple):
    rank: int
    size: int | None
    """None if the launcher announces none."""
    variable: str


def launch() -> Launch | None:
    for rank, size in _RANK_AND_SIZE:
        if os.environ.get(size or rank, "").isdigit():
            number = os.environ.get(rank, "")
            return Launch(int(number) if number.isdigit() else 0, int(os.environ[size]) if size else None, size or rank)
    return None


def is_a_spare_copy() -> bool:
    """Whether the launcher itself started this command beside that of rank 0, as opposed to a task's own script."""
    if (launched := launch()) and launched.rank:
        with suppress(OSError):
            return Path(f"/proc/{os.getppid()}/comm").read_text().startswith(_DAEMONS)
    return False
