"""The Hamiltonian seen by the sites in hand."""

from .backend import Array, diagonal, for_reuse, namespace, transposed
from .chain import Charge, Sectors
from .environment import Environment
from .state import Blocks


class LocalProblem:
    """H·θ between two environments of a paired operator. θ is one matrix per centre charge, packed into a vector.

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
        self._direct, self._adjoint = [], []
        for bra, ket in (key for key in ahead if key in behind):
            left = _by_channel(behind[bra, ket])
            right = transposed(ahead[bra, ket]).reshape(len(left), -1, columns[bra])
            self._direct.append((bra, ket, left, for_reuse(right)))
            if bra != ket:
                self._adjoint.append((ket, bra, for_reuse(transposed(left)), for_reuse(transposed(right))))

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
        for bra, ket, left, right in self._direct:
            _add(result, bra, (left @ theta[ket]).reshape(len(vector), -1, right.shape[1]) @ right)
        for bra, ket, left, right in self._adjoint:
            _add(result, bra, left @ (theta[ket] @ right).reshape(len(vector), left.shape[2], -1))
        return self.pack(result)

    def diagonal(self) -> Array:
        return self.pack(
            {q: transposed(diagonal(self._behind[q, q])) @ diagonal(self._ahead[q, q]) for q in self._shapes}
        )

    def perturbation(self, theta: Blocks) -> Blocks:
        """White's correction to the density matrix: the states that one hop across the cut reaches from θ."""
        reached: Blocks = {}
        for (bra, ket), block in self._behind.items():
            batch, _, height, width = block.shape
            if bra != ket and ket in theta:
                hopped = (_by_channel(block) @ theta[ket]).reshape(batch, height, -1)
                _add(reached, bra, hopped @ transposed(hopped))
            if bra != ket and bra in theta:
                hopped = (transposed(theta[bra]) @ block.swapaxes(1, 2).reshape(batch, height, -1)).reshape(
                    batch, -1, width
                )
                _add(reached, ket, transposed(hopped) @ hopped)
        return reached


def _by_channel(block: Array) -> Array:
    """The matrices of an enlarged block, with bra and channel as rows."""
    return block.swapaxes(1, 2).reshape(len(block), -1, block.shape[3])


def _add(blocks: Blocks, charge: Charge, term: Array) -> None:
    if charge in blocks:
        blocks[charge] += term
    else:
        blocks[charge] = term
