"""The programs that update one bond. Between `optimise` and `split`, the host decides how many states stay.

The centre of the state is a matrix from the bond behind its site to that site and the bond ahead. With several
roots, their centres stand side by side in one matrix, and so do their θ.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from ..kernels import Block, Product, Recorder, Size, recorded, total
from ..tensors.chain import Carried, slabs
from ..tensors.environment import Cut, Environment, enlarge, project
from ..tensors.mpo import FIRST_DENSITY, Channels
from ..tensors.state import site_tensor


class BondUpdate(NamedTuple):
    """What the updates of one pass have in common."""

    direction: int
    steps: int
    """Of the eigensolver. An update of one site may take none, and then only moves the centre."""
    is_perturbed: bool
    is_two_site: bool
    roots: int


@recorded
def optimise(r: Recorder, update: BondUpdate, channels: Channels, site: Carried, neighbour: Carried) -> None:
    """Find θ, and the eigenvectors of the density matrix of its rows, each with its importance.

        near  middle  far
        --[centre]--[next]--   ->   --[ θ ]--
             |        |                | |

    The report holds the energy, its gain, and Tr ρ², which unlike the energy changes to first order with the state.
    """
    direction = update.direction
    near, middle, far = (Cut.given(r, channels) for _ in range(3))
    neutral = r.constant(FIRST_DENSITY), r.number()  # the channels without charge at the middle cut, in two parts
    middle = middle._replace(widths=middle.widths | {0: total(neutral)})
    behind = enlarge(r, "output", channels, site, direction, near, middle)
    if update.is_two_site:
        ahead = enlarge(r, "scratch", channels, neighbour, -direction, far, middle)
    else:
        ahead = middle.environment(r, "input")
    centres = _centres_by_state(r, site, direction, near.states, middle.states, update.roots)
    following = site_tensor(r, "input", neighbour, -direction, far.states, middle.states)
    constants = r.families("input", dict.fromkeys(("cutoff", "perturbation", "one"), ()))
    penalty = r.tensor("input")

    parts, widths = [piece.shape[0] for piece in centres[0]], [following.shape[0]] * update.roots
    rows = total(parts)
    theta, vectors = r.tensor("output", rows, total(widths)), r.tensor("output", rows, rows)
    importance, report = r.tensor("output", rows), r.families("output", {"energy": (r.constant(2),), "purity": ()})
    if update.is_two_site:
        roots = [theta] if update.roots == 1 else [r.tensor("scratch", rows, width) for width in widths]
        for root, pieces in zip(roots, centres, strict=True):
            for slab, piece in zip(root.split(0, parts), pieces, strict=True):
                r.sum(slab, Product("xm,zm->xz", piece, following))
    else:
        roots = [_stacked(r, r.tensor("scratch", rows, middle.states), pieces) for pieces in centres]
    if update.steps:
        problem = _LocalProblem(r, behind, ahead, roots[0])
        _minimise(r, problem, roots, update.steps, report["energy"], constants["one"], penalty)
    else:
        r.sum(report["energy"])
    for out, root in zip(theta.split(1, widths), roots, strict=True):
        if not update.is_two_site:
            r.sum(out, Product("xm,zm->xz", root, following))
        elif root is not theta:
            r.copy(out, root)

    square = Product("xz,vz->xv", theta, theta)
    weights = r.tensor("scratch", rows)
    densities = [r.result(square) if update.is_perturbed else weights]
    crossing = behind | {0: behind[0].split(1, neutral)[1]}
    added = _perturbation(r, crossing, theta, constants["perturbation"]) if update.is_perturbed else []
    r.sum(vectors, square, *added)
    r.eigh(vectors, weights)
    r.select(importance.whole, weights.whole, constants["cutoff"])
    if update.roots > 1:  # the two sides then differ, and the pass back must see the same sum
        squares = (Product("xz,xu->zu", root, root) for root in theta.split(1, widths))
        densities.append(r.sum(r.tensor("scratch", widths[0], widths[0]), *squares))
    r.sum(report["purity"], *(Product("i,i->", each.whole, each.whole) for each in densities))


@recorded
def split(r: Recorder, channels: Channels) -> None:
    """Cut θ into a basis for its rows and a normalised centre. Then come the new environment and the weight lost.

    --[ θ ]--   ->   --[basis]--[centre]--
    """
    kept, dropped, columns = Cut.given(r, channels), r.bond(), r.bond()
    rows = dropped + kept.states
    behind = Cut(rows, kept.widths).environment(r, "input")
    theta, vectors, norm = r.tensor("input", rows, columns), r.tensor("input", rows, rows), r.tensor("input")
    weak, strong = vectors.split(0, [dropped, kept.states])

    r.copy(r.tensor("output", rows, kept.states), strong.transpose(1, 0))
    centre = r.sum(r.tensor("output", kept.states, columns), Product("kx,xz->kz", strong, theta))
    r.normalise(centre.whole, norm)
    project(r, behind, strong.transpose(1, 0))
    lost = r.result(Product("kx,xz->kz", weak, theta)).whole
    r.sum(r.tensor("output"), Product("i,i->", lost, lost))


@recorded
def turn(r: Recorder, site: Carried, direction: int, roots: int) -> None:
    """The centre at the end of the chain as a site tensor for each root, which is also the centre for the pass back."""
    near, end = r.bond(), r.bond()
    centres = _centres_by_state(r, site, direction, near, end, roots)
    shape = total(slabs(near, site, direction)), end
    for out, pieces in zip(r.families("output", dict.fromkeys(range(roots), shape)).values(), centres, strict=True):
        _stacked(r, out, pieces)


def _centres_by_state(
    r: Recorder, site: Carried, direction: int, behind: Size, ahead: Size, roots: int
) -> list[list[Block]]:
    """Input the centre, as a matrix from `behind` to the sector q of `ahead` for each root and state of the site."""
    parts = slabs(ahead, site, -direction)
    widths = [total(parts)] * roots
    return [
        [piece.at(-direction * step) for piece, step in zip(centre.split(1, parts), site, strict=True)]
        for centre in r.tensor("input", behind, total(widths)).split(1, widths)
    ]


def _stacked(r: Recorder, out: Block, pieces: list[Block]) -> Block:
    for slab, piece in zip(out.split(0, [piece.shape[0] for piece in pieces]), pieces, strict=True):
        r.copy(slab, piece)
    return out


class _LocalProblem:
    """The Hamiltonian seen by the sites in hand, between two environments of a paired operator.

        [      ]--y [ θ ] z--[     ]
        [behind]------w------[ahead]
        [      ]--x       u--[     ]

    θ is one matrix for each charge of the cut between them, of the shape of `theta`.
    """

    def __init__(self, r: Recorder, behind: Environment, ahead: Environment, theta: Block) -> None:
        self._r, self._behind, self._ahead = r, behind, ahead
        shapes = {c: (*block.shape[:2], theta.shape[1]) for c, block in behind.items()}
        self._halves = r.families("scratch", shapes)
        self._adjoints = r.families("scratch", {c: shapes[c] for c in shapes if c})

    def diagonal(self) -> Block:
        return self._r.result(Product("xw,uw->xu", self._behind[0].diagonal(0, 2), self._ahead[0].diagonal(0, 2)))

    def multiply(self, image: Block, theta: Block) -> None:
        r, behind, ahead, terms = self._r, self._behind, self._ahead, []
        for c, half in self._halves.items():
            r.sum(half, Product("xwy,yz->xwz", behind[c], theta))
            terms.append(Product("xwz,uwz->xu", half.at(-c), ahead[c].at(-c)))
        for c, half in self._adjoints.items():
            r.sum(half, Product("xu,uwz->xwz", theta.at(c), ahead[c]))
            terms.append(Product("xwy,xwz->yz", behind[c], half))
        r.sum(image, *terms)


def _perturbation(r: Recorder, crossing: Environment, theta: Block, weight: Block) -> list[Product]:
    """White's correction to the density matrix: the states that one term across the cut reaches from θ.

    Densities count as hops do. No hop crosses the middle of a split chain, where the spins would else stay too simple.
    """
    columns = theta.shape[1]
    shapes = {c: (*block.shape[:2], columns) for c, block in crossing.items()}
    shapes |= {-c: (columns.at(c), *block.shape[1:]) for c, block in crossing.items() if c}
    reached, terms = r.families("scratch", shapes), list[Product]()
    for c, block in crossing.items():
        gained = r.sum(reached[c], Product("xwy,yz->xwz", block, theta)).at(-c)
        terms.append(Product("xwz,vwz->xv", gained, gained))
        if c:
            lost = r.sum(reached[-c], Product("xu,xwy->uwy", theta.at(c), block))
            terms.append(Product("uwy,uwv->yv", lost, lost))
    r.normalise(gained.whole, weight)  # which holds all that was reached
    return terms


def _minimise(
    r: Recorder, problem: _LocalProblem, roots: Sequence[Block], steps: int, report: Block, one: Block, penalty: Block
) -> None:
    """Improve the `roots` in place, with `steps` products H·θ each. `report` takes their total energy, and its gain.

    A root is kept away from those before it by the `penalty`, which must exceed the spread of their energies.
    """
    image = r.tensor("scratch", *roots[0].shape)
    reports = [report] if len(roots) == 1 else [r.tensor("scratch", *report.shape) for _ in roots]

    def multiply(theta: Block, lower: Sequence[Block]) -> None:
        problem.multiply(image, theta)
        _add_projection(r, image, theta, lower, penalty, 1)

    for index, theta in enumerate(roots):
        lower = roots[:index]
        _add_projection(r, theta, theta, lower, one, -1)
        r.lowest(
            theta.whole, image.whole, problem.diagonal().whole, partial(multiply, theta, lower), steps, reports[index]
        )
        if lower:
            _add_projection(r, theta, theta, lower, one, -1)
            r.normalise(theta.whole, one)
    if len(roots) > 1:
        r.sum(report, *(Product("i,->i", each, one) for each in reports))


def _add_projection(r: Recorder, out: Block, theta: Block, basis: Sequence[Block], factor: Block, sign: int) -> None:
    """out += ± factor Σ_j |j⟩⟨j|θ⟩."""
    terms = []
    for vector in basis:
        overlap = r.result(Product("i,i->", vector.whole, theta.whole))
        terms.append(Product(",i->i", r.result(Product(",->", overlap, factor)), vector.whole, sign))
    if terms:
        r.sum(out.whole, *terms, accumulate=True)
