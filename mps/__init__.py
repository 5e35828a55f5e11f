"""Batched two-site DMRG for spin-1/2 fermions, on NumPy or CuPy arrays."""

from .measurements.correlations import Correlations, correlations, densities, entropies
from .measurements.densities import Densities
from .measurements.expectation import expectation, variance
from .measurements.pairing import PairCorrelations, pair_correlations
from .search.ground_state import ground_state, lowest_states
from .sweeps.dmrg import GroundState, Settings
from .tensors.chain import Chain
from .tensors.guess import first_guess
from .tensors.hamiltonian import hamiltonian
from .tensors.mpo import MPO
from .tensors.roots import root
from .tensors.state import MPS

__all__ = [
    "MPO",
    "MPS",
    "Chain",
    "Correlations",
    "Densities",
    "GroundState",
    "PairCorrelations",
    "Settings",
    "correlations",
    "densities",
    "entropies",
    "expectation",
    "first_guess",
    "ground_state",
    "hamiltonian",
    "lowest_states",
    "pair_correlations",
    "root",
    "variance",
]
