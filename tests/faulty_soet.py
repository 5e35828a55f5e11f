"""The soet command with one injected fault: `faulty_soet.py FAULT RANK ARGUMENTS...`."""

import os
import signal
import sys
from pathlib import Path

from soet_gpu.cli import main
from soet_gpu.parallel.launchers import launch
from soet_gpu.store import records

fault, rank = sys.argv.pop(1), int(sys.argv.pop(1))
real_save = records.save_batch


def die(descriptor):
    os.ftruncate(descriptor, 1000)
    os.kill(os.getpid(), signal.SIGKILL)


def save_batch(folder, rows, origin):
    """The first batch is saved and its size noted. The fault strikes on the second."""
    if fault == "raise":
        raise RuntimeError("injected")
    saved = real_save(folder, rows, origin)
    Path("saved.txt").write_text(str(len(rows)))
    os.fsync = die
    return saved


is_chosen = (launch().rank if launch() else 0) == rank
if is_chosen and fault == "no-card":
    os.environ["STANDIN_GPUS"] = "0"
elif is_chosen and fault == "card-dies":
    os.environ["STANDIN_LIFE"] = "2"
elif is_chosen:
    records.save_batch = save_batch
main()
