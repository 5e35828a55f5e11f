"""scripts/train_functional.py, which makes the weights of the learned functional."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from oracle import diagonalise
from soet_gpu.functionals import network

SCRIPTS = Path(__file__).parents[3] / "scripts"
STOPPED_AND_RESUMED = """
import train_functional as script

def run(folder):
    draws = "--training-draws 2 --ring-draws 0 --validation-draws 1"
    script.main(f"{folder} {folder}.npz --longest 8 {draws} --steps 60".split())

def stop(*_):
    script.median_errors = median_errors
    raise KeyboardInterrupt

script.STEPS_PER_CHECKPOINT = 20
run("whole")
median_errors, script.median_errors = script.median_errors, stop
try:
    run("stopped")
except KeyboardInterrupt:
    run("stopped")
"""


def test_the_examples_are_values_of_the_exact_functional(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    from learning.examples import one_body, training_draw

    examples = training_draw(seed=0, index=1, longest=6)
    pairs = round(examples.n[0].sum() / 2)
    assert examples.is_sound.all()
    for row in (0, -1):
        n, U, external, kohn_sham, _, correlation, double, _ = (field[row] for field in examples)
        exact = diagonalise(one_body(external[None])[0], U, (pairs, pairs))
        free = diagonalise(one_body(kohn_sham[None])[0], 0 * U, (pairs, pairs))
        assert_allclose([exact.occupations, free.occupations, exact.double_occupation], [n, n, double], atol=1e-4)
        expected = exact.energy - free.energy + (kohn_sham - external) @ n - U @ n**2 / 4
        assert correlation == pytest.approx(expected, abs=1e-5)


def test_a_tiny_run_learns_and_resumes_to_the_same_weights(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(SCRIPTS), "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    environment |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", STOPPED_AND_RESUMED], cwd=tmp_path, env=environment, text=True
    )

    lines = printed.splitlines()
    assert (sum(line.startswith("made") for line in lines), lines.count("going on from step 20")) == (6, 1)
    energy_errors = [float(line.split()[3].rstrip(",")) for line in lines if line.startswith("step")]
    assert energy_errors[2] < energy_errors[0]
    whole, stopped = (np.load(tmp_path / f"{name}.npz") for name in ("whole", "stopped"))
    assert {name: values.shape for name, values in whole.items()} == network.SHAPES
    assert all(np.array_equal(whole[name], stopped[name]) for name in whole)
