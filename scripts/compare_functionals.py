#!/usr/bin/env python3
"""The figure and the table of docs/functionals.md: each DFA's errors on uniform rings and on other lattices."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import soet_gpu
from soet_gpu.functionals.balda import kinetic_energy
from soet_gpu.report.comparison import compared
from soet_gpu.report.labels import method_label
from soet_gpu.report.layout import table

DFAS = ("ibalda", "siam-balda", "2l-balda", "lieb-bethe")
RING, ELECTRONS, COUPLINGS = 128, [*range(16, 112, 12), *range(112, 129, 2)], [0.5, 1, 2, 3, 4.5, 6, 8, 11, 15, 20]
LATTICES = {"trap": 4, "defect": -2, "staggered": 1, "disorder": 2}
"""With their strengths, on an open chain of 16 sites."""


def draw_rings(path: Path) -> None:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    panels, n, U = (
        figure.subplots(2, 2, sharex=True, sharey=True),
        np.array(ELECTRONS)[:, None] / RING,
        np.array(COUPLINGS),
    )
    exact = soet_gpu.functional("bethe", U=U, n=n).energy + kinetic_energy(n) + U * n**2 / 4
    for dfa, panel in zip(DFAS, panels.flat, strict=True):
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


def lattice_rows() -> list[dict]:
    """Root-mean-square errors over every position of the impurity, and over four samples of disorder."""
    rows = []
    for shape, strength in LATTICES.items():
        grid = {"L": 16, "N": [8, 12], "U": 4, "boundary": "open", "shape": shape, "strength": strength}
        grid |= {"seed": "0:3"} if shape == "disorder" else {}
        exact = {(result.N, result.seed): result for result in soet_gpu.exact(**grid, tol=1e-4)}
        results = soet_gpu.sweep(**grid, dfa=DFAS, first_impurity="all")
        for N in grid["N"]:
            for name in ("total energy", "impurity occupation", "double occupation"):
                row = {"lattice": shape, "N": N, "error of": name}
                for dfa in DFAS:
                    chosen = [result for result in results if (result.N, result.dfa) == (N, dfa) and result.converged]
                    row[dfa] = np.sqrt(np.mean([error(name, result, exact[N, result.seed]) ** 2 for result in chosen]))
                rows.append(row)
        print(f"{shape}: {sum(result.converged for result in results)} of {len(results)} converged")
    return rows


def error(name: str, result: soet_gpu.Result, exact: soet_gpu.HubbardResult) -> float:
    if name == "impurity occupation":
        return (result.occupations - exact.occupations)[result.first_impurity]
    return compared(result, exact)[f"{name.replace(' ', '_')}_error"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path)
    draw_rings(parser.parse_args().figure)
    print(table(lattice_rows(), dict.fromkeys(DFAS, ".4f")))
