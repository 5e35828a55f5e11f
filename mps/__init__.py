"""Batched two-site DMRG for spin-1/2 fermions, on NumPy or CuPy arrays."""

from .measurements.densities import Densities, densities
from .measurements.expectation import expectation, variance
from .search.ground_state import ground_state
from .sweeps.dmrg import GroundState, Settings
from .tensors.chain import Chain
from .tensors.guess import first_guess
from .tensors.hamiltonian import hamiltonian
from .tensors.mpo import MPO
from .tensors.state import MPS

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
