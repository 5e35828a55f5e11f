"""Batched two-site DMRG for spin-1/2 fermions, on NumPy or CuPy arrays."""

from .chain import Chain
from .dmrg import GroundState, Settings, ground_state
from .guess import first_guess
from .hubbard import hamiltonian
from .measure import Densities, densities, expectation, variance
from .mpo import MPO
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
