"""What can keep a result from meeting `tol`, and how each cause is told to the user."""

from enum import IntEnum, auto

from mps.sweeps.dmrg import Ending


class Obstacle(IntEnum):
    NONE = 0
    FAILURE = auto()
    BOND_LIMIT = auto()
    OPEN_SHELL = auto()
    CROSSING = auto()
    ITERATION_LIMIT = auto()
    DOUBT = auto()
    FINEST_PRECISION = auto()

    def message(self, max_bond: int) -> str:
        return _MESSAGES[self].format(max_bond=max_bond)


_MESSAGES = {
    Obstacle.NONE: "",
    Obstacle.FAILURE: "the linear algebra failed or gave numbers that are not finite",
    Obstacle.BOND_LIMIT: "the bond dimension limit of {max_bond} stopped it; raise --max-bond or --tol",
    Obstacle.OPEN_SHELL: (
        "the Fermi level is degenerate or nearly so (an open shell), and the iteration did not settle; "
        "change N, --boundary or the potential"
    ),
    Obstacle.CROSSING: (
        "levels of the impurity system cross, and neither one state nor a mixture became self-consistent; "
        "change M, N or the potential"
    ),
    Obstacle.ITERATION_LIMIT: "the iteration limit stopped it; raise --tol",
    Obstacle.DOUBT: Ending.IN_DOUBT.message,
    Obstacle.FINEST_PRECISION: "the finest precision still leaves more error than tol; raise --tol",
}
