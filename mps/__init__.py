"""Batched two-site DMRG for spin-1/2 fermions, on NumPy or CuPy arrays."""

from .chain import Chain
from .dmrg import GroundState, Settings
from .guess import first_guess
from .hubbard import hamiltonian
from .measure import Densities, densities, expectation, variance
from .mpo import MPO
from .search import ground_state
from .state import MPS

__all__ = [
    "MPO",
    "MPS",
    "Chain",
    "Densities",
    "GroundState",
    "Settings",
    "densities",
    "expectation",
    "first_guess",
    "ground_state",
    "hamiltonian",
    "variance",
]
