"""The soet command with one injected fault: `faulty_soet.py FAULT RANK ARGUMENTS...`."""

import os
import signal
import sys
from pathlib import Path

from soet_gpu.cli import main
from soet_gpu.parallel import watch
from soet_gpu.parallel.launchers import launch
from soet_gpu.store import records
from soet_gpu.store.parts import PartWriter

fault, rank = sys.argv.pop(1), int(sys.argv.pop(1))
real_save = PartWriter.save


def die(descriptor):
    os.ftruncate(descriptor, 1000)
    os.kill(os.getpid(), signal.SIGKILL)


def save(writer, rows, seconds):
    """The first batch is saved and its size noted. The fault strikes on the second."""
    if fault == "raise":
        raise RuntimeError("injected")
    real_save(writer, rows, seconds)
    Path("saved.txt").write_text(str(len(rows)))
    os.fsync = die


is_chosen = (launch().rank if launch() else 0) == rank
if fault == "small-blocks":
    records.BLOCK_BYTES = 2**14
elif fault == "impatient":
    watch._LOOKS_BETWEEN_BEATS, watch._MOST_SILENT_LOOKS = 1, 8
elif is_chosen and fault == "no-card":
    os.environ["STANDIN_GPUS"] = "0"
elif is_chosen and fault == "card-dies":
    os.environ["STANDIN_LIFE"] = "2"
elif is_chosen:
    PartWriter.save = save
main()
