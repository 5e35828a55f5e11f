#!/usr/bin/env python3
"""Make the weights of `--dfa learned` again: solve random chains by our own DMRG, and fit the network to them.

It needs the `train` extra. Stop it at any time, and the same command goes on from where it was.
New weights give points a new identity, so stored results are never mixed with them.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from learning import examples, fitting
from soet_gpu.functionals import network

STEPS_PER_CHECKPOINT = 2000
DRAWS = {"training": examples.training_draw, "ring": examples.ring_draw, "validation": examples.validation_draw}


def save(path: Path, **arrays: np.ndarray) -> None:
    """A stop leaves the old file or the new one."""
    with open(unfinished := path.with_suffix(".unfinished"), "wb") as file:
        np.savez(file, **arrays)
    os.replace(unfinished, path)


def drawn(kind: str, options: argparse.Namespace) -> Iterator[examples.Examples]:
    """Each draw has a random stream and a file of its own."""
    folder = options.folder / f"seed{options.seed}-longest{options.longest}"
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(getattr(options, f"{kind}_draws")):
        if not (path := folder / f"{kind}-{index:05d}.npz").exists():
            save(path, **DRAWS[kind](options.seed, index, options.longest)._asdict())
            print(f"made {path.name}", flush=True)
        with np.load(path) as arrays:
            yield examples.Examples(**arrays)


def train(options: argparse.Namespace, report: Callable[[int, network.Weights], None]) -> network.Weights:
    data = fitting.batches([*drawn("training", options), *drawn("ring", options)])
    weights = fitting.first_weights(np.random.default_rng([options.seed, 3]))
    state, done = fitting.first_state(weights, options.steps), 0

    settings = options.seed, options.longest, options.training_draws, options.ring_draws, options.steps
    checkpoint = options.folder / f"checkpoint-{'-'.join(map(str, settings))}.npz"
    if checkpoint.exists():
        with np.load(checkpoint) as arrays:
            *leaves, done = arrays.values()
        weights, state = jax.tree.unflatten(jax.tree.structure((weights, state)), leaves)
        print(f"going on from step {done}", flush=True)

    for step in range(done + 1, options.steps + 1):
        random = np.random.default_rng([options.seed, 4, step])
        gradient, _ = fitting.gradient_and_errors(weights, fitting.random_batch(data, random))
        if fitting.is_kept_stable(step, options.steps):
            more = fitting.softness_gradient(weights, fitting.random_rings(random))
            gradient = jax.tree.map(np.add, gradient, more)
        weights, state = fitting.updated(weights, state, gradient, options.steps)
        if step % STEPS_PER_CHECKPOINT == 0 or step == options.steps:
            save(checkpoint, **{f"leaf{i}": leaf for i, leaf in enumerate(jax.tree.leaves((weights, state, step)))})
            report(step, weights)
    return weights


def median_errors(weights: network.Weights, data: list[fitting.Batch]) -> np.ndarray:
    found = []
    for batch in data:
        count, rows = len(batch.energy), fitting.rows_per_step(batch)
        for first in range(0, count, rows):
            errors = fitting.gradient_and_errors(weights, batch.take(np.arange(first, first + rows) % count))[1]
            found.append(errors[:, : count - first])
    return np.median(np.concatenate(found, axis=1), axis=1)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the examples and the checkpoints")
    parser.add_argument("weights", type=Path, help="the file to write; ours is soet_gpu/functionals/tables/learned.npz")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--training-draws", type=int, default=960, help="of 24 chains each")
    parser.add_argument("--ring-draws", type=int, default=80, help="of 4 rings each")
    parser.add_argument("--validation-draws", type=int, default=10, help="of 24 chains each, which are not fitted")
    parser.add_argument("--longest", type=int, default=fitting.WIDTHS[-1], help="sites of a chain, at most")
    parser.add_argument("--steps", type=int, default=54_000)
    options = parser.parse_args(arguments)
    validation = fitting.batches(drawn("validation", options))

    def report(step: int, weights: network.Weights) -> None:
        energy, density, double = median_errors(weights, validation)
        print(f"step {step}: energy {energy:.2e}, occupations {density:.2e}, double {double:.2e}", flush=True)

    save(options.weights, **train(options, report))


if __name__ == "__main__":
    main()
