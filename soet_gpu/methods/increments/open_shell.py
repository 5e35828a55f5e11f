"""Why a mean field cannot serve as the reference, and which nearby input would give one that can."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ...data.point import Point
from ...lattice.geometry import CLOSING_BOND
from .mean_field import MeanField, mean_field, reference_of
from .orbitals import DEGENERATE

_MOST_TRIES = 4
"""Of each kind of change. A try costs a mean field."""


def why_unsound(point: Point, field: MeanField) -> str:
    reference = reference_of(point)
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
        kinds.append(_other_reference(point))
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
        if other.sites == other.N and reference_of(point) == "lda":
            yield f"-N {other.N} --reference uhf", other._replace(reference="uhf")
        elif other.N and field.orbitals._replace(filled=field.orbitals.filled + pairs).gap > 2 * DEGENERATE:
            yield f"-N {other.N}", other._replace(reference=reference_of(point))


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


def _other_reference(point: Point) -> Iterator[tuple[str, Point]]:
    if reference_of(point) == "lda":
        yield "--reference uhf", point._replace(reference="uhf")
