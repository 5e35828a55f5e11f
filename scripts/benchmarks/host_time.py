"""Print the host's own seconds for a further point of m1 on the stand-in's GPU, from the grid to the store.

It measures whichever soet-gpu this process imports.
"""

import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(SCRIPTS.parent / "tests" / "standin"), str(SCRIPTS)]

from cupy._meter import meter

from device_costs.counting import Counts, counting
from soet_gpu.cli import main

FEW, MANY = 256, 8192


def host_seconds(batch: int) -> float:
    meter.reset(devices=1)
    U = f"{1 + 8 / batch}:9:{8 / batch}"
    with tempfile.TemporaryDirectory() as folder, counting(Counts(batch), False):
        sys.argv[1:] = f"run -L 32 -N 24 -U {U} --device gpu --batch-size {batch} -o {folder}".split()
        started = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
            main()
        return time.process_time() - started - meter.own_seconds


if __name__ == "__main__":
    few = min(host_seconds(FEW) for _ in range(2))
    print((host_seconds(MANY) - few) / (MANY - FEW))
