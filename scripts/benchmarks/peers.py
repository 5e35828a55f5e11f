"""block2 and TeNPy. Their times cover the MPO and the sweeps, and leave out measurement."""

import math
import os
import tempfile
import time
from itertools import product

import numpy as np

from .timing import Timing, isolated

_IN_MEMORY = "/dev/shm" if os.path.isdir("/dev/shm") else None
_SCHEDULES = (4, 2, 2, 2), (4, 2, 1, 2)
_BOND_STEP, _MOST_BONDS = 1.25, 4


def folded(L: int) -> list[int]:
    return [i // 2 if i % 2 == 0 else L - 1 - i // 2 for i in range(L)]


class _Block2:
    """Spin-adapted DMRG, which is block2's fastest mode."""

    def __init__(self, scratch: str) -> None:
        from pyblock2.driver.core import DMRGDriver, SymmetryTypes

        self._driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=1, stack_mem=4 << 30)

    def run(
        self,
        one_body: np.ndarray,
        repulsion: np.ndarray,
        N: int,
        order: list[int],
        is_uniform: bool = False,
        **sweeps: object,
    ) -> Timing:
        """If it `is_uniform`, the start has the mean occupation on every site."""
        from pyblock2.driver.core import MPOAlgorithmTypes

        driver, one_body, repulsion = self._driver, one_body[np.ix_(order, order)], repulsion[order]
        started = time.perf_counter()
        driver.initialize_system(n_sites=len(order), n_elec=N, spin=0)
        driver.bw.b.Random.rand_seed(1)
        terms = driver.expr_builder()
        for i, j in np.argwhere(abs(one_body) > 1e-13).tolist():
            terms.add_term("(C+D)0", [i, j], math.sqrt(2) * one_body[i, j])
        for i in np.flatnonzero(repulsion).tolist():
            terms.add_term("((C+(C+D)0)1+D)0", [i] * 4, repulsion[i])
        mpo = driver.get_mpo(terms.finalize(), algo_type=MPOAlgorithmTypes.FastBipartite, iprint=0)
        occupations = [N / len(order)] * len(order) if is_uniform else None
        state = driver.get_random_mps(tag="state", bond_dim=sweeps["bond_dims"][0], nroots=1, occs=occupations)
        energy = driver.dmrg(mpo, state, iprint=0, **sweeps)
        return Timing(time.perf_counter() - started, float(energy), "")

    def fewest_passes(
        self,
        one_body: np.ndarray,
        repulsion: np.ndarray,
        N: int,
        order: list[int],
        bond: int,
        target: float,
        error: float,
    ) -> Timing:
        """The shortest run that reaches `target`, or the one after which more passes are in vain."""
        previous = math.inf
        for passes in (2, 3, 4, 6):
            sweeps = {"bond_dims": [bond], "noises": [1e-5] * (passes // 2) + [0], "thrds": [error / 10] * passes}
            sweeps |= {"n_sweeps": passes, "tol": 0, "cutoff": error / 1000}
            timing = self.run(one_body, repulsion, N, order, **sweeps)
            if timing.energy <= target or previous - timing.energy < timing.energy - target:
                break
            previous = timing.energy
        if timing.energy <= target and timing.seconds < 1:  # one short run is at the mercy of the machine
            again = (self.run(one_body, repulsion, N, order, **sweeps).seconds for _ in range(3))
            timing = timing._replace(seconds=min(timing.seconds, *again))
        return timing._replace(settings=f"m = {bond}, {passes} passes")


def block2_in_stages(one_body: np.ndarray, repulsion: np.ndarray, N: int, bond: int, passes: tuple[int, ...]) -> Timing:
    """On sites that are in a good order. The bond doubles from stage to stage, with that many `passes` in each."""
    bonds = [round(bond / 2 ** (len(passes) - 1 - stage)) for stage, count in enumerate(passes) for _ in range(count)]
    noises = [1e-5] * (len(bonds) - 2) + [0, 0]
    sweeps = {"n_sweeps": len(bonds), "bond_dims": bonds, "noises": noises, "thrds": [1e-6] * len(bonds)}
    with tempfile.TemporaryDirectory(dir=_IN_MEMORY) as scratch:
        order = list(range(len(one_body)))
        timing = _Block2(scratch).run(one_body, repulsion, N, order, **sweeps, tol=0, dav_max_iter=6, is_uniform=True)
    return timing._replace(settings=f"SU(2), m = {bond}")


def block2_at_equal_error(problem: tuple, bond: int, energy: float, exact: float) -> Timing:
    """The time to reach `energy`, interpolated between two bonds, with the fastest of the `_SCHEDULES`."""
    found = []
    for passes in _SCHEDULES:
        runs = {bond: isolated(block2_in_stages, *problem, bond, passes)}
        step = _BOND_STEP if runs[bond].energy > energy else 1 / _BOND_STEP
        while len({run.energy > energy for run in runs.values()}) == 1 and len(runs) < _MOST_BONDS:
            other = round(bond * step ** len(runs))
            runs[other] = isolated(block2_in_stages, *problem, other, passes)
        (first_bond, first), (last_bond, last) = list(runs.items())[-2:]
        if (first.energy > energy) != (last.energy > energy):
            share = math.log((energy - exact) / (first.energy - exact)) / math.log(
                (last.energy - exact) / (first.energy - exact)
            )
            bond = round(first_bond * (last_bond / first_bond) ** share)
            seconds = first.seconds * (last.seconds / first.seconds) ** share
            settings = f"SU(2), m = {bond}, passes {'+'.join(map(str, passes))}"
            found.append(last._replace(seconds=seconds, energy=energy, settings=settings))
    return min(found, default=Timing(math.inf, math.nan, "no setting reached this error"))


def block2_to_reach(one_body: np.ndarray, repulsion: np.ndarray, N: int, target: float, error: float) -> Timing:
    """The fastest run, over orbital orders, bond dimensions and pass counts, whose energy is `target` or lower."""
    M, size = np.count_nonzero(repulsion), len(one_body)
    levels = np.diag(one_body)[2 * M :]
    below, above = (2 * M + np.flatnonzero(side) for side in (levels < 0, levels >= 0))
    middle = [*range(M, M + M // 2), *range(M), *range(M + M // 2, 2 * M)]
    orders = {"filled, impurities, empty": [*below[::-1], *middle, *above], "strongest first": list(range(size))}
    best = Timing(math.inf, math.nan, "no setting reached this error")
    with tempfile.TemporaryDirectory(dir=_IN_MEMORY) as scratch:
        solver = _Block2(scratch)
        for name, order in orders.items():
            for bond in (20, 30, 45, 70, 100, 150, 220, 330)[2 * (M - 1) :]:
                timing = solver.fewest_passes(one_body, repulsion, N, order, bond, target, error)
                if timing.energy <= target and timing.seconds < best.seconds:
                    best = timing._replace(settings=f"SU(2), {size} orbitals {name}, {timing.settings}")
                elif timing.seconds > best.seconds and (timing.energy <= target or timing.seconds > 3 * best.seconds):
                    break
    return best


def tenpy_on_ring(one_body: np.ndarray, U: float, bond: int) -> Timing:
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.lattice import Chain
    from tenpy.models.model import CouplingModel, MPOModel
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfFermionSite

    started, L = time.perf_counter(), len(one_body)
    order, site = folded(L), SpinHalfFermionSite(cons_N="N", cons_Sz="Sz")
    lattice, one_body = Chain(L, site, bc="open", bc_MPS="finite"), one_body[np.ix_(order, order)]
    terms = CouplingModel(lattice)
    terms.add_onsite(U, 0, "NuNd")
    for (i, j), spin in product(np.argwhere(one_body).tolist(), "ud"):
        terms.add_local_term(one_body[i, j], [(f"Cd{spin}", (i, 0)), (f"C{spin}", (j, 0))])
    state = MPS.from_product_state(
        lattice.mps_sites(), [("up", "down")[i % 2] for i in order], unit_cell_width=lattice.mps_unit_cell_width
    )
    options = {
        "mixer": True,
        "mixer_params": {"disable_after": 4},
        "chi_list": {0: bond // 8, 2: bond // 4, 3: bond // 2, 4: bond},
        "trunc_params": {"svd_min": 1e-8},
        "lanczos_params": {"N_max": 6},
        "min_sweeps": 6,
        "max_sweeps": 5,
        "max_trunc_err": 1.0,
        "combine": True,
    }
    model = MPOModel(lattice, terms.calc_H_MPO())
    engine = TwoSiteDMRGEngine(state, model, options)
    engine.run()
    seconds = time.perf_counter() - started
    energy = float(model.H_MPO.expectation_value(state))
    return Timing(seconds, energy, f"folded ring, χ ramped to {bond}, {engine.sweeps} sweeps, mixer, 6 Lanczos steps")
