"""The Hamiltonian seen by the sites in hand."""

from .backend import Array, diagonal, for_reuse, namespace, transposed
from .chain import Sectors
from .environment import Environment
from .state import Blocks


class LocalProblem:
    """H·θ between two enlarged environments. θ is one matrix per centre charge, packed into a vector.

    [      ]--[ θ ]--[     ]
    [behind]---------[ahead]
    [      ]--     --[     ]
    """

    def __init__(self, behind: Environment, ahead: Environment, rows: Sectors, columns: Sectors) -> None:
        self._shapes = {charge: (size, columns[charge]) for charge, size in rows.items() if charge in columns}
        self._places = {}
        self.size = 0
        for charge, (height, width) in self._shapes.items():
            self._places[charge] = slice(self.size, self.size + height * width)
            self.size += height * width
        self._behind, self._ahead = behind, ahead
        self._stacked = {
            (bra, ket): block.swapaxes(1, 2).reshape(len(block), -1, block.shape[3])
            for (bra, ket), block in behind.items()
            if ket in self._shapes
        }
        self._terms = [
            (*key, self._stacked[key], for_reuse(transposed(block).reshape(len(block), -1, block.shape[2])))
            for key, block in ahead.items()
            if key in self._stacked
        ]

    def pack(self, blocks: Blocks) -> Array:
        sample = next(iter(blocks.values()))
        xp = namespace(sample)
        pieces = [
            blocks[charge].reshape(len(sample), -1) if charge in blocks else xp.zeros((len(sample), height * width))
            for charge, (height, width) in self._shapes.items()
        ]
        return xp.concatenate(pieces, axis=1)

    def unpack(self, vector: Array) -> Blocks:
        return {q: vector[:, place].reshape(-1, *self._shapes[q]) for q, place in self._places.items()}

    def apply(self, vector: Array) -> Array:
        xp = namespace(vector)
        theta = {charge: xp.ascontiguousarray(block) for charge, block in self.unpack(vector).items()}
        result: Blocks = {}
        for bra, ket, behind, ahead in self._terms:
            term = (behind @ theta[ket]).reshape(len(vector), -1, ahead.shape[1]) @ ahead
            if bra in result:
                result[bra] += term
            else:
                result[bra] = term
        return self.pack(result)

    def diagonal(self) -> Array:
        return self.pack(
            {q: transposed(diagonal(self._behind[q, q])) @ diagonal(self._ahead[q, q]) for q in self._shapes}
        )

    def perturbation(self, theta: Blocks) -> Blocks:
        """White's correction to the density matrix: the states that one hop across the cut reaches from θ."""
        reached: Blocks = {}
        for (bra, ket), behind in self._stacked.items():
            if bra != ket:
                hopped = (behind @ theta[ket]).reshape(len(behind), self._behind[bra, ket].shape[2], -1)
                density = hopped @ transposed(hopped)
                reached[bra] = reached[bra] + density if bra in reached else density
        return reached
