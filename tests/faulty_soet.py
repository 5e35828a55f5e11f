"""The soet command with one injected fault: `faulty_soet.py FAULT RANK ARGUMENTS...`."""

import os
import signal
import sys
import time
from pathlib import Path

from soet_gpu.cli import main
from soet_gpu.parallel.team import launcher
from soet_gpu.store import records

fault, rank = sys.argv.pop(1), int(sys.argv.pop(1))
real_save = records.save_batch


def die(descriptor):
    os.ftruncate(descriptor, 1000)
    os.kill(os.getpid(), signal.SIGKILL)


def save_batch(folder, command, rows, device):
    """The first batch is saved and its size noted. The fault strikes on the second."""
    if fault == "raise":
        raise RuntimeError("injected")
    saved = real_save(folder, command, rows, device)
    Path("saved.txt").write_text(str(len(rows)))
    os.fsync = die
    return saved


def sleep(seconds, real_sleep=time.sleep):
    with Path("pauses.txt").open("a") as pauses:
        print(seconds, file=pauses)
    real_sleep(seconds)


if launcher()[1] == rank and fault == "log-pauses":
    time.sleep = sleep
elif launcher()[1] == rank:
    records.save_batch = save_batch
main()
