"""The tutorial's commands, run word for word, print the numbers that it gives."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import TESTS

STEPS = (TESTS.parent / "docs" / "tutorial.md").read_text().split("\n## ")[1:]


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step[0])
def test_each_step_ends_in_its_number(step, tmp_path):
    (commands,), (number,) = re.findall(r"```sh\n(.*?)```", step, re.DOTALL), re.findall(r"\*\*(-?[\d.]+)\*\*", step)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "HYDRA_IFACE": "lo"}
    run = subprocess.run(["bash", "-ec", commands], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    decimals = len(number.split(".")[1])
    assert number in {f"{float(found):.{decimals}f}" for found in re.findall(r"-?\d+\.\d+", run.stdout)}
