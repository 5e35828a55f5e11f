"""The Hamiltonian seen by the sites in hand, between two environments of a paired operator.

    [      ]--y [ θ ] z--[     ]
    [behind]------w------[ahead]
    [      ]--x       u--[     ]

θ is one matrix for each charge of the cut between them.
"""

from ..kernels import Block, Product, Recorder
from ..tensors.environment import Environment


class LocalProblem:
    """For matrices of the shape of `theta`."""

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


def perturbation(r: Recorder, behind: Environment, theta: Block, weight: Block) -> list[Product]:
    """White's correction to the density matrix: the states that one hop across the cut reaches from θ."""
    hops, columns = {c: block for c, block in behind.items() if c}, theta.shape[1]
    shapes = {c: (*block.shape[:2], columns) for c, block in hops.items()}
    reached = r.families("scratch", shapes | {-c: (columns.at(c), *block.shape[1:]) for c, block in hops.items()})
    terms: list[Product] = []
    for c, block in hops.items():
        gained = r.sum(reached[c], Product("xwy,yz->xwz", block, theta)).at(-c)
        lost = r.sum(reached[-c], Product("xu,xwy->uwy", theta.at(c), block))
        terms += Product("xwz,vwz->xv", gained, gained), Product("uwy,uwv->yv", lost, lost)
    r.normalise(lost.whole, weight)
    return terms
