"""The programs that update one bond. Between `optimise` and `split`, the host decides how many states stay.

The centre of the state is a matrix from the bond behind its site to that site and the bond ahead.
"""

from typing import NamedTuple

from ..kernels import Block, Product, Recorder, Size, recorded, total
from ..tensors.chain import Carried, slabs
from ..tensors.environment import Cut, enlarge, project
from ..tensors.mpo import Channels
from ..tensors.state import site_tensor
from .local_problem import minimise, perturbation


class Method(NamedTuple):
    """What the updates of one pass have in common."""

    channels: Channels
    direction: int
    steps: int
    """Of the eigensolver. An update of one site may take none, and then only moves the centre."""
    is_perturbed: bool
    is_two_site: bool


@recorded
def optimise(r: Recorder, method: Method, site: Carried, neighbour: Carried) -> None:
    """Find θ, and the eigenvectors of the density matrix of its rows, each with its importance.

        near  middle  far
        --[centre]--[next]--   ->   --[ θ ]--
             |        |                | |

    The report holds the energy, its gain, and Tr ρ², which unlike the energy changes to first order with the state.
    """
    channels, direction = method.channels, method.direction
    near, middle, far = (Cut.given(r, channels) for _ in range(3))
    behind = enlarge(r, "output", channels, site, direction, near, middle)
    if method.is_two_site:
        ahead = enlarge(r, "scratch", channels, neighbour, -direction, far, middle)
    else:
        ahead = middle.environment(r, "input")
    pieces = _centre_by_state(r, site, direction, near.states, middle.states)
    following = site_tensor(r, "input", neighbour, -direction, far.states, middle.states)
    constants = r.families("input", {"cutoff": (), "perturbation": ()})

    parts = [piece.shape[0] for piece in pieces]
    rows, columns = total(parts), following.shape[0]
    theta, vectors = r.tensor("output", rows, columns), r.tensor("output", rows, rows)
    importance, report = r.tensor("output", rows), r.families("output", {"energy": (r.constant(2),), "purity": ()})
    if method.is_two_site:
        for slab, piece in zip(theta.split(0, parts), pieces, strict=True):
            r.sum(slab, Product("xm,zm->xz", piece, following))
        minimise(r, behind, ahead, theta, method.steps, report["energy"])
    else:
        centre = _stacked(r, r.tensor("scratch", rows, middle.states), pieces)
        if method.steps:
            minimise(r, behind, ahead, centre, method.steps, report["energy"])
        else:
            r.sum(report["energy"])
        r.sum(theta, Product("xm,zm->xz", centre, following))

    square = Product("xz,vz->xv", theta, theta)
    density = r.result(square)
    r.sum(report["purity"], Product("i,i->", density.whole, density.whole))
    if method.is_perturbed:
        r.sum(vectors, square, *perturbation(r, behind, theta, constants["perturbation"]))
    else:
        r.copy(vectors, density)
    r.eigh(vectors, weights := r.tensor("scratch", rows))
    r.select(importance.whole, weights.whole, constants["cutoff"])


@recorded
def split(r: Recorder, channels: Channels) -> None:
    """Cut θ into a basis for its rows and a normalised centre. Then come the new environment and the weight lost.

    --[ θ ]--   ->   --[basis]--[centre]--
    """
    kept, dropped, columns = Cut.given(r, channels), r.bond(), r.bond()
    rows = dropped + kept.states
    behind = Cut(rows, kept.widths).environment(r, "input")
    theta, vectors, one = r.tensor("input", rows, columns), r.tensor("input", rows, rows), r.tensor("input")
    weak, strong = vectors.split(0, [dropped, kept.states])

    r.copy(r.tensor("output", rows, kept.states), strong.transpose(1, 0))
    centre = r.sum(r.tensor("output", kept.states, columns), Product("kx,xz->kz", strong, theta))
    r.normalise(centre.whole, one)
    project(r, behind, strong.transpose(1, 0))
    lost = r.result(Product("kx,xz->kz", weak, theta)).whole
    r.sum(r.tensor("output"), Product("i,i->", lost, lost))


@recorded
def turn(r: Recorder, site: Carried, direction: int) -> None:
    """The centre at the end of the chain as a site tensor, which is also the centre for the pass back."""
    near, end = r.bond(), r.bond()
    _stacked(r, site_tensor(r, "output", site, direction, near, end), _centre_by_state(r, site, direction, near, end))


def _centre_by_state(r: Recorder, site: Carried, direction: int, behind: Size, ahead: Size) -> list[Block]:
    """Input the centre, as a matrix from `behind` to the sector q of `ahead` for each state of the site."""
    parts = slabs(ahead, site, -direction)
    pieces = r.tensor("input", behind, total(parts)).split(1, parts)
    return [piece.at(-direction * step) for piece, step in zip(pieces, site, strict=True)]


def _stacked(r: Recorder, out: Block, pieces: list[Block]) -> Block:
    for slab, piece in zip(out.split(0, [piece.shape[0] for piece in pieces]), pieces, strict=True):
        r.copy(slab, piece)
    return out
