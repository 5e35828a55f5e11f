#!/usr/bin/env python3
"""The figures of docs/functionals.md: the errors of the DFAs against DMRG and the Bethe ansatz."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from tabulate import tabulate

import soet_gpu
from learning.examples import random_models
from soet_gpu.functionals.balda import kinetic_energy
from soet_gpu.report.labels import method_label

LOCAL_DFAS = "ibalda", "siam-balda", "2l-balda", "lieb-bethe"
COLUMNS = [*((dfa, 1) for dfa in LOCAL_DFAS), ("learned", 0), ("learned", 1), ("learned", 3)]
RING, ELECTRONS, COUPLINGS = 128, [*range(16, 112, 12), *range(112, 129, 2)], [0.5, 1, 2, 3, 4.5, 6, 8, 11, 15, 20]
LATTICES = [
    # boundary, shape, strength, L, N, U
    ("open", "disorder", 3, 40, 30, 2),
    ("open", "disorder", 3, 40, 30, 6),
    ("open", "disorder", 2, 40, 40, 4),
    ("open", "disorder", 2, 40, 52, 4),
    ("open", "disorder", 2, 80, 56, 4),
    ("open", "trap", 4, 40, 24, 4),
    ("open", "trap", 8, 40, 28, 8),
    ("open", "trap", 14, 40, 44, 6),
    ("open", "defect", -2, 40, 30, 4),
    ("open", "staggered", 1, 40, 20, 4),
    ("open", "defect", 0, 40, 38, 8),
    ("periodic", "disorder", 2, 14, 10, 4),
    ("open", "disorder", 8, 40, 36, 10),
]
SURVEY_STREAM = 5
"""The training script draws from others."""


def bethe_ansatz(U: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy per site and the double occupation of the infinite chain."""
    correlation = soet_gpu.functional("bethe", U=U, n=n)
    return correlation.energy + kinetic_energy(n) + U * n**2 / 4, correlation.d_dU + n**2 / 4


def errors(result: soet_gpu.Result, exact: soet_gpu.HubbardResult) -> list[float]:
    """Of the total energy per site, and root mean squares over the sites."""
    return [
        abs(result.total_energy - exact.total_energy) / result.L,
        np.sqrt(np.mean((result.occupations - exact.occupations) ** 2)),
        np.sqrt(np.mean((result.double_occupations - exact.double_occupations) ** 2)),
    ]


def print_lattices(folder: Path | None) -> None:
    """In units of 1e-3, with the impurities in the middle. A star marks a warning, and a dash no convergence."""
    rows = []
    for boundary, shape, strength, L, N, U in LATTICES:
        lattice = {"boundary": boundary, "shape": shape, "strength": strength, "L": L, "N": N, "U": U}
        (exact,) = soet_gpu.exact(**lattice, method="dmrg", tol=1e-3, output=folder)
        assert exact.converged, exact.message
        row = [f"{boundary}, {shape} {strength}", L, N, U]
        for dfa, M in COLUMNS:
            (result,) = soet_gpu.sweep(**lattice, dfa=dfa, M=M, first_impurity=(L - M) // 2, tol=1e-3)
            found = errors(result, exact)
            cell = " / ".join(f"{1e3 * error:.{0 if error > 0.00995 else 1}f}" for error in found)
            mark = " *" if result.message else ""
            row.append(cell + mark if result.converged else "–")
        rows.append(row)
    print(tabulate(rows, ["lattice", "L", "N", "U", *(f"{dfa}, M = {M}" for dfa, M in COLUMNS)], "github"))


def print_uniform_rings() -> None:
    """The largest errors of `learned`."""
    for M in (0, 1, 2, 4):
        results = soet_gpu.sweep(L=RING, N=[32, 64, 96, 112, 120, 128], U=[2, 6, 10], M=M, dfa="learned", tol=1e-3)
        U, n, energy, double = (
            np.array([getattr(result, name) for result in results])
            for name in ("U", "filling", "total_energy_per_site", "double_occupation")
        )
        energy_error, double_error = abs(np.array([energy, double]) - bethe_ansatz(U, n)).max(axis=1)
        converged = f"{sum(result.converged for result in results)} of {len(results)} converged"
        print(f"M = {M}: {converged}; energy per site {energy_error:.1e}, double occupation {double_error:.1e}")


def surveyed(index: int, seed: int, folder: Path | None) -> tuple[dict, soet_gpu.HubbardResult]:
    """A random chain of 32 sites, as varied as those that `learned` was fitted to, and its ground state."""
    potentials, U, N = random_models(np.random.default_rng([seed, SURVEY_STREAM, index]), 32)
    lattice = {"L": 32, "N": N, "U": U[0, 0], "boundary": "open", "potential": potentials[0]}
    return lattice, soet_gpu.exact(**lattice, method="dmrg", tol=1e-3, output=folder)[0]


def print_survey(chains: int, seed: int, folder: Path | None) -> None:
    """With one impurity in the middle."""
    found: dict[str, list[list[float]]] = {}
    for index in range(chains):
        lattice, exact = surveyed(index, seed, folder)
        (result,) = soet_gpu.sweep(**lattice, dfa="learned", first_impurity=15, tol=1e-4)
        kind = "with a warning" if result.message else "without a warning"
        if not (result.converged and exact.converged):
            kind = "not converged" if exact.converged else "no reference"
        found.setdefault(kind, []).append(errors(result, exact))
    rows = [
        [kind, len(values), *np.mean(values, axis=0), *np.percentile(values, [50, 90, 100], axis=0)[:, 1]]
        for kind, values in found.items()
    ]
    headings = ["", "chains", "mean: energy", "occupations", "doubles", "occupations: median", "90%", "worst"]
    print(tabulate(rows, headings, "github", floatfmt=".4f"))


def draw_rings(path: Path) -> None:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    n, U = np.array(ELECTRONS)[:, None] / RING, np.array(COUPLINGS)
    exact, _ = bethe_ansatz(U, n)
    for dfa, panel in zip(LOCAL_DFAS, panels.flat, strict=True):
        results = soet_gpu.sweep(L=RING, N=ELECTRONS, U=U, dfa=dfa)
        energies = np.reshape(
            [result.energy_per_site if result.converged else np.nan for result in results], exact.shape
        )
        cells = panel.imshow(
            abs(energies - exact).T.clip(1e-6), origin="lower", aspect="auto", norm=LogNorm(1e-6, 1), cmap="magma_r"
        )
        panel.set_title(method_label(dfa, 1), fontsize=10)
        panel.set_xticks(range(len(n))[::2], [f"{x:.2f}" for x in n[::2, 0]], fontsize=8)
        panel.set_yticks(range(len(U)), [f"{x:g}" for x in U], fontsize=8)
    figure.supxlabel("filling $N/L$", fontsize=10)
    figure.supylabel("$U/t$", fontsize=10)
    figure.colorbar(cells, ax=panels, label="error of the energy per site, in $t$", aspect=35)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    lattices = commands.add_parser("lattices", help="the table of all DFAs")
    lattices.set_defaults(run=lambda options: print_lattices(options.output))
    rings = commands.add_parser("rings", help="learned on uniform rings")
    rings.set_defaults(run=lambda _: print_uniform_rings())
    survey = commands.add_parser("survey", help="learned on random chains")
    survey.add_argument("--chains", type=int, default=60)
    survey.add_argument("--seed", type=int, default=1, help="0 served to choose the weights and the warnings")
    survey.set_defaults(run=lambda options: print_survey(options.chains, options.seed, options.output))
    for command in (lattices, survey):
        command.add_argument("-o", "--output", type=Path, help="keep the exact results here")
    figure = commands.add_parser("figure", help="the local DFAs on uniform rings")
    figure.add_argument("path", type=Path)
    figure.set_defaults(run=lambda options: draw_rings(options.path))
    chosen = parser.parse_args()
    chosen.run(chosen)
