"""When a mean field cannot serve as the reference, and when a sum about it may be off by more than 0.02 t a site."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...data.point import Point
from ...lattice.geometry import CLOSING_BOND
from .clusters import ORDERS, all_clusters, orders_up_to
from .fixed_point import DEGENERATE
from .mean_field import MeanField, mean_field
from .unrestricted import neel_signs


@dataclass(frozen=True)
class _Limits:
    """Energies are per site, in units of t. `scripts/increments_survey.py trust` holds these against exact ones."""

    gap: float = 0.05
    bond_increment: float = 0.095
    """The bonds of a chain add up to 0.09, and rightly. More means that they all claim the same spins."""
    frustrated_share: float = 0.2
    instability: float = 0.1
    spin_waves: float = 0.035
    """The random-phase approximation overstates their energy, about twofold."""
    weak_coupling_of_uhf: float = 1.0
    weak_coupling_of_lda: float = 2.0
    """U over the root mean square of the free levels, up to which the sites alone suffice."""
    strong_coupling_of_lda: float = 5.0
    doped_coupling: float = 2.0
    doped_moment: float = 0.25


_LIMITS = _Limits()
_MOST_SITES_FOR_SPIN_WAVES = 50
"""They cost the fourth power of the size, and matter less on large lattices."""
_FREQUENCIES = np.geomspace(1e-3, 300, 16)
_MOST_TRIES = 4
"""Of each kind of change that may close a shell. A try costs a mean field."""


def doubts_of_the_field(point: Point, field: MeanField) -> list[str]:
    """Signs that the orders left out may be large, which the error estimate does not cover."""
    if _is_exact(point):
        return []
    doubts = []
    if field.mott_sites:
        doubts.append(
            f"lda meets a Mott region ({field.mott_sites} of {point.sites} sites have n = 1), where it is poor, "
            "so compare with --reference uhf"
        )
    if field.orbitals.gap < _LIMITS.gap:
        doubts.append(
            f"the reference's gap is only {field.orbitals.gap * point.t:.2g}, so the orders left out may be large"
        )
    hops = field.one_body - np.diag(field.one_body.diagonal())
    free_width = np.sqrt((hops**2).sum() / point.sites)
    if not free_width:
        return doubts
    coupling = point.U / point.t / free_width
    weak = _LIMITS.weak_coupling_of_uhf if point.reference == "uhf" else _LIMITS.weak_coupling_of_lda
    if point.order == "sites" and coupling > weak:
        doubts.append("at this U the sites alone may be off by more than 0.02 t a site, so use --order bonds")
    if point.reference == "lda" and coupling > _LIMITS.strong_coupling_of_lda:
        doubts.append("U is large for lda, so the sum may be off by more than 0.02 t a site")
    if point.reference == "uhf" and (cause := _why_spins_mislead(point, field, hops, coupling)):
        doubts.append(cause)
    return doubts


def doubts_of_the_sum(point: Point, increments: np.ndarray) -> list[str]:
    """The same, from what each order adds per site."""
    orders = orders_up_to(point.order)
    if _is_exact(point) or len(orders) == 1:
        return []
    if abs(increments[-1]) >= max(abs(increments[-2]), point.tol):
        last, before = increments[[-1, -2]] * point.t
        return [
            f"the {orders[-1]} add {last:.2g} per site, no less than the {orders[-2]} ({before:.2g}), "
            "so the sum may not converge"
        ]
    if abs(increments[1]) > _LIMITS.bond_increment:
        return [f"the bonds add as much as {increments[1] * point.t:.2g} per site, so the sum may overshoot"]
    return []


def _is_exact(point: Point) -> bool:
    """Whether the electrons cannot meet, or one cluster holds the whole lattice."""
    if point.U == 0 or any(count in (0, point.sites) for count in point.particles):
        return True
    if point.sites > ORDERS[point.order]:
        return False
    clusters = all_clusters(abs(point.one_body) > DEGENERATE, point.order)
    return any(len(sites) == point.sites for of_one_order in clusters for sites in of_one_order)


def _why_spins_mislead(point: Point, field: MeanField, hops: np.ndarray, coupling: float) -> str:
    """The first way in which the frozen spins of Hartree-Fock are a poor picture of the state, or nothing."""
    off = "so the sum may be off by more than 0.02 t a site"
    signs = neel_signs(field.one_body, point.U / point.t, point.N)
    if signs is not None and signs.sum() > 2 * abs(point.sz):
        spin = signs.sum() / 2
        return f"the unequal sublattices give the ground state a spin of {spin:g}, {off}; use --sz {spin:g}"

    up, down = field.orbitals.occupations()
    moments = up - down
    frustrated = (hops**2 * np.maximum(np.outer(moments, moments), 0)).sum() / (hops**2).sum()
    if frustrated > _LIMITS.frustrated_share:
        return f"the mean field is frustrated, with parallel spins on many bonds, {off}"
    has_moments = np.sqrt(np.mean(moments**2)) > _LIMITS.doped_moment
    if point.N != point.sites and has_moments and coupling > _LIMITS.doped_coupling:
        return f"uhf freezes the spins of a doped lattice, {off}"

    if point.sites > _MOST_SITES_FOR_SPIN_WAVES:
        return ""
    waves = spin_waves(field, point.U / point.t)
    if waves.instability > _LIMITS.instability:
        return f"the spins of the mean field would rather turn, {off}; compare with --sz {abs(point.sz) + 1:g}"
    if abs(waves.energy_left_out) > _LIMITS.spin_waves:
        return f"spin waves that no bond holds are strong on this lattice, {off}"
    return ""


class SpinWaves(NamedTuple):
    instability: float
    """How far U χ exceeds 1 for the softest turn of the spins."""
    energy_left_out: float
    """Per site, the part of their zero-point energy that the increments of sites and bonds lack."""


def spin_waves(field: MeanField, U: float) -> SpinWaves:
    """In the random-phase approximation, whose energy is ∫ dω/π ln |det(1 - U χ(iω))| for the spin-flip response χ.

    Repulsion on a cluster alone keeps only that cluster's rows and columns, so its increments cost next to nothing.
    """
    energies, vectors, filled = field.orbitals
    sites = len(field.one_body)
    matrices = np.tile(np.eye(sites, dtype=complex), (len(_FREQUENCIES), 1, 1))
    for spin, other, sign in ((0, 1, 1), (1, 0, -1)):
        holes, particles = slice(filled[spin]), slice(filled[other], None)
        flips = (vectors[spin][:, holes, None] * vectors[other][:, None, particles]).reshape(sites, -1)
        costs = (energies[other][particles] - energies[spin][holes, None]).ravel()
        for matrix, frequency in zip(matrices, _FREQUENCIES, strict=True):
            matrix -= U * (flips / (costs + 1j * sign * frequency)) @ flips.T

    on_sites = matrices.diagonal(axis1=1, axis2=2)
    i, j = np.nonzero(np.triu(abs(field.one_body) > DEGENERATE, 1))
    on_bonds = 1 - matrices[:, i, j] ** 2 / (on_sites[:, i] * on_sites[:, j])
    left_out = np.linalg.slogdet(matrices)[1] - np.log(abs(on_sites)).sum(axis=1) - np.log(abs(on_bonds)).sum(axis=1)
    weights = _FREQUENCIES * np.log(_FREQUENCIES[1] / _FREQUENCIES[0]) / np.pi
    return SpinWaves(-np.linalg.eigvalsh(matrices[0].real)[0], left_out @ weights / sites)


def why_unsound(point: Point, field: MeanField) -> str:
    reference = point.reference
    if field.is_open_shell:
        cause = f"N = {point.N} is an open shell of the {reference} reference, whose Fermi level is degenerate"
    else:
        cause = (
            f"the {reference} reference did not converge: after {field.iterations} iterations its occupations still "
            f"change by {field.residual:.0e}, and its gap is {field.orbitals.gap * point.t:.1e}"
        )
    kinds = [_other_counts(point, field)]
    if is_free_shell_open(point) and not point.hopping:
        kinds.append(_other_boundaries(point))
    else:
        kinds.append(_other_spin_or_reference(point))
    cures = [cure for kind in kinds if (cure := _first_sound(kind))]
    return f"{cause}; " + (f"the shell closes with {' or with '.join(cures)}" if cures else "try another N or boundary")


def is_free_shell_open(point: Point) -> bool:
    """At U = 0."""
    levels = np.linalg.eigvalsh(point.one_body)
    return any(0 < n < point.sites and levels[n] - levels[n - 1] < 2 * DEGENERATE for n in point.particles)


def _first_sound(changes: Iterable[tuple[str, Point]]) -> str:
    return next((flags for flags, point in islice(changes, _MOST_TRIES) if mean_field(point).is_sound), "")


def _other_counts(point: Point, field: MeanField) -> Iterator[tuple[str, Point]]:
    """Nearest first, without those that the levels of `field` leave open too."""
    for pairs in sorted(range(-min(point.particles), point.sites - max(point.particles) + 1), key=abs)[1:]:
        other = point._replace(N=point.N + 2 * pairs)
        if other.sites == other.N and point.reference == "lda":
            yield f"-N {other.N} --reference uhf", other._replace(reference="uhf")
        elif other.N and field.orbitals._replace(filled=field.orbitals.filled + pairs).gap > 2 * DEGENERATE:
            yield f"-N {other.N}", other


def _other_boundaries(point: Point) -> Iterator[tuple[str, Point]]:
    """One changed boundary before two."""
    acrosses = CLOSING_BOND if point.width > 1 else [point.boundary_across]
    changes = []
    for along in CLOSING_BOND:
        for across in acrosses:
            flags = [f"--boundary {along}"] if along != point.boundary else []
            flags += [f"--boundary-across {across}"] if across != point.boundary_across else []
            changes.append((flags, point._replace(boundary=along, boundary_across=across)))
    for flags, other in sorted(changes, key=lambda change: len(change[0])):
        if not is_free_shell_open(other):
            yield " ".join(flags), other


def _other_spin_or_reference(point: Point) -> Iterator[tuple[str, Point]]:
    if point.reference == "lda":
        yield "--reference uhf", point._replace(reference="uhf")
    elif min(point.particles) > 0 and max(point.particles) < point.sites:
        higher = abs(point.sz) + 1
        yield f"--sz {higher:g}", point._replace(sz=higher)
