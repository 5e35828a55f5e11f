#!/usr/bin/env python3
"""Run campaigns/survey.toml into a folder, resuming if it exists, and count converged points and iterations."""

import argparse
import subprocess
import sys
from itertools import groupby
from pathlib import Path

import numpy as np

import soet_gpu
from soet_gpu.report.layout import table

CAMPAIGN = Path(__file__).resolve().parent.parent / "campaigns" / "survey.toml"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="for soet run, such as -M 1 --dfa lieb-bethe")
    folder, flags = (options := parser.parse_args()).folder, options.flags
    status = subprocess.run(
        [sys.executable, "-m", "soet_gpu", "run", CAMPAIGN, "-o", folder, *flags], check=False
    ).returncode
    rows = []
    for (M, L), group in groupby(sorted(soet_gpu.load(folder), key=lambda r: (r.M, r.L)), lambda r: (r.M, r.L)):
        results = list(group)
        solves = np.percentile([result.iterations for result in results], [50, 90, 99, 100], method="higher")
        rows.append(
            {"M": M, "L": L, "points": len(results), "converged": sum(result.converged for result in results)}
            | dict(zip(("median solves", "90%", "99%", "most"), solves, strict=True))
        )
    print(table(rows))
    sys.exit(status)
