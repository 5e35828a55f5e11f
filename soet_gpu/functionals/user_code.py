"""A user's non-local correlation energy: `correlation(n, U)`, which is any code on NumPy arrays.

Unlike a formula for one impurity, it runs wherever points are solved. A file travels to the workers as its text.
"""

import ast
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from textwrap import dedent
from typing import Any

import numpy as np

from mps.devices.backend import Array, namespace, to_host

from ..data.point import Definition
from ..errors import InputError
from .correlation import Derivatives
from .non_local import KinkedEnergy, NonLocalBath
from .sites import Sites
from .user_formula import called_by_names

FUNCTION = "correlation"
_LEAST_N = 1e-11
"""Formulas are often 0/0 on an empty or a full site."""
_BESIDE_THE_KINK, _AWAY_FROM_THE_KINK = 1e-12, 0.6
_TRIAL_LENGTHS = 12, 7
_DIFFERENCE_STEPS = 1e-3, 1e-5
"""One of them must agree: the long one serves code in single precision, and the short one a sharp bend."""
_DIFFERENCE_TOLERANCE = 2e-4
_DIGITS_IN_THE_DIGEST = 6
"""Few enough that machines which round differently agree."""


@dataclass(frozen=True)
class SourceFile:
    path: Path
    text: bytes

    @contextmanager
    def imports(self) -> Iterator[None]:
        """Its code may import the modules beside it, and must not print to standard output, which may be JSON."""
        sys.path.insert(0, folder := str(self.path.parent))
        try:
            with redirect_stdout(sys.stderr):
                yield
        finally:
            sys.path.remove(folder)

    def run(self) -> dict[str, Any]:
        """The names that it defines."""
        names: dict[str, Any] = {"__name__": self.path.stem, "__file__": str(self.path)}
        try:
            with self.imports():
                exec(compile(self.text, self.path, "exec"), names)
        except (Exception, SystemExit) as error:  # the user's code may raise anything
            raise InputError(f"{self.path.name} does not load: {type(error).__name__}: {error}") from error
        return names


class UserCode:
    """Calls the user's `function`, and checks what comes back. Two are equal if they have one name and one digest."""

    def __init__(self, name: str, function: Callable[..., Any], file: SourceFile | None = None) -> None:
        self.name, self._function, self._file = name, function, file
        parameters = inspect.signature(function).parameters
        self._takes_is_ring = "is_ring" in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())

    def __call__(self, n: np.ndarray, U: np.ndarray, is_ring: bool) -> tuple[np.ndarray, ...]:
        """E_c, ∂E_c/∂n and ∂E_c/∂U for (batch, L) arrays."""
        return self._as_arrays(self.raw(n, U, is_ring), n.shape)

    def raw(self, n: np.ndarray, U: np.ndarray, is_ring: bool) -> Any:
        keywords = {"is_ring": is_ring} if self._takes_is_ring else {}
        inside = n.clip(_LEAST_N, 2 - _LEAST_N)
        try:
            with self._file.imports() if self._file else redirect_stdout(sys.stderr), np.errstate(all="ignore"):
                return called_by_names(self._function, inside, U.copy(), **keywords)
        except (Exception, SystemExit) as error:
            raise InputError(f"the functional {self.name} failed: {type(error).__name__}: {error}") from error

    def _as_arrays(self, returned: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        expected = f"the functional {self.name} must return E_c, dE_c/dn and dE_c/dU"
        if not isinstance(returned, tuple | list) or len(returned) != 3:
            raise InputError(f"{expected}: three arrays, and not one {type(returned).__name__}")
        try:
            arrays = [np.asarray(part).astype(float, casting="same_kind") for part in returned]
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{expected} as arrays of real numbers: {error}") from error
        if (shapes := [array.shape for array in arrays]) != [shape[:1], shape, shape]:
            raise InputError(f"{expected} in the shapes {[shape[:1], shape, shape]} for n of {shape}, not {shapes}")
        return tuple(arrays)

    @cached_property
    def digest(self) -> str:
        """Of its code without comments, and of its values, which show any weights or modules that it loads."""
        found = [self(*trial) for trial in _trials(np.array([1.0, 4.0, 9.0]))]
        sizes = [f"{abs(part).sum():.{_DIGITS_IN_THE_DIGEST}g}" for parts in found for part in parts]
        signs = [bool(energy.sum() > 0) for energy, _, _ in found]
        return hashlib.sha256(repr((self._code(), sizes, signs)).encode()).hexdigest()[:16]

    def _code(self) -> str:
        try:
            return ast.unparse(ast.parse(self._file.text if self._file else dedent(inspect.getsource(self._function))))
        except (OSError, TypeError, SyntaxError):  # typed at a prompt, or not a plain function
            return ""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserCode) and (self.name, self.digest) == (other.name, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._file:
            return _received, (self.name, self.digest, self._file)
        try:
            return _received, (self.name, self.digest, pickle.dumps(self._function))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(f"the functional {self.name} cannot be sent to workers; put it in a file") from error


@lru_cache(maxsize=16)
def _received(name: str, digest: str, source: SourceFile | bytes) -> UserCode:
    return _ReceivedCode(name, digest, source)


class _ReceivedCode(UserCode):
    """A worker's copy. It loads at its first call, since a fault in reading a message could not be reported."""

    def __init__(self, name: str, digest: str, source: SourceFile | bytes) -> None:
        self.name, self.digest, self._source = name, digest, source

    def __call__(self, n: np.ndarray, U: np.ndarray, is_ring: bool) -> tuple[np.ndarray, ...]:
        return self._loaded(n, U, is_ring)

    @cached_property
    def _loaded(self) -> UserCode:
        if isinstance(self._source, SourceFile):
            code = UserCode(self.name, self._source.run()[FUNCTION], self._source)
        else:
            try:
                code = UserCode(self.name, pickle.loads(self._source))
            except (AttributeError, ImportError) as error:
                raise InputError(f"a worker cannot import the functional {self.name}; put it in a file") from error
        if code.digest != self.digest:
            raise InputError(f"the functional {self.name} gives other values on a worker than at the start of the run")
        return code

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.name, self.digest, self._source)


def define(function: Callable[..., Any], name: str, file: SourceFile | None = None) -> Definition:
    code = UserCode(name, function, file)
    return Definition(code.digest, code=code)


def returns_several(function: Callable[..., Any]) -> bool:
    """Whether a function that is no formula for one impurity was meant as a non-local one."""
    n, U, is_ring = next(_trials(np.ones(1)))
    try:
        return isinstance(UserCode("", function).raw(n, U, is_ring), tuple | list)
    except ValueError:
        return False


def _trials(couplings: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Rough densities that keep clear of 0, 1 and 2, on a chain and a ring. U is on all sites, and on three."""
    for L, is_ring in zip(_TRIAL_LENGTHS, (False, True), strict=True):
        U = np.concatenate([np.outer(couplings, np.ones(L)), np.outer(couplings, np.isin(range(L), (2, 3, 4)))])
        phases = np.arange(U.size).reshape(U.shape)
        distance = 0.45 + 0.35 * np.sin(phases**2)
        yield 1 + np.where(phases % 3, -distance, distance), U, is_ring


def require_consistent(code: UserCode, couplings: np.ndarray) -> None:
    """At these values of U/t, it must be finite, treat each row alone, and have the derivatives of its energy."""
    for n, U, is_ring in _trials(couplings):
        lattice = f"a {'ring' if is_ring else 'chain'} of {n.shape[1]} sites"
        found = code(n, U, is_ring)
        for name, values in zip(("E_c", "dE_c/dn", "dE_c/dU"), found, strict=True):
            is_finite = np.isfinite(values) | ((U == 0) if name == "dE_c/dU" else False)
            if not is_finite.all():
                row = np.argwhere(~is_finite)[0, 0]
                where = f"{lattice} with U/t = {U[row].max():g} on {np.count_nonzero(U[row])} of them"
                raise InputError(f"the functional {code.name} gives NaN or infinity for {name} on {where}")
        alone = code(n[-1:], U[-1:], is_ring)
        if not all(np.allclose(a[0], b[-1], rtol=1e-4, atol=1e-5) for a, b in zip(alone[:2], found[:2], strict=True)):
            raise InputError(f"the functional {code.name} gives a row of a batch other values than that row alone")
        for name, claimed in (("n", found[1]), ("U", found[2])):
            estimates = np.array([_differences(code, n, U, is_ring, name, step) for step in _DIFFERENCE_STEPS])
            agrees = (abs(estimates - claimed) <= _DIFFERENCE_TOLERANCE * (1 + abs(claimed))).any(axis=0)
            is_needed = (U > max(_DIFFERENCE_STEPS)) | (name == "n")
            if (is_wrong := is_needed & ~agrees).any():
                row, site = np.argwhere(is_wrong)[0]
                raise InputError(
                    f"the functional {code.name} gives dE_c/d{name} = {claimed[row, site]:.6g} where finite "
                    f"differences of its E_c give {estimates[-1, row, site]:.6g}, on site {site} of {lattice} "
                    f"at U/t = {U[row].max():g}"
                )


def _differences(code: UserCode, n: np.ndarray, U: np.ndarray, is_ring: bool, variable: str, step: float) -> np.ndarray:
    """Central differences of E_c in the `variable` on each site, as (row, site)."""
    L = n.shape[1]
    n_rows, U_rows, moves = n.repeat(L, axis=0), U.repeat(L, axis=0), np.tile(step * np.eye(L), (len(n), 1))

    def energy(move: np.ndarray) -> np.ndarray:
        if variable == "n":
            return code(n_rows + move, U_rows, is_ring)[0]
        return code(n_rows, np.maximum(U_rows + move, 0), is_ring)[0]

    return (energy(moves) - energy(-moves)).reshape(n.shape) / (2 * step)


class UserBath(NonLocalBath):
    """It runs on the host. If a lone site that crosses n = 1 meets a kink, the solver is told of it."""

    def __init__(self, code: UserCode, U: Array, M: int, sites: Sites) -> None:
        super().__init__(U, M, sites)
        self._code, self._host_U = code, to_host(U)[:, None]

    def correlation(self, n: Array, is_rough: bool = False) -> KinkedEnergy:
        on_host = to_host(n)
        energy, d_dn, d_dU = self._difference(on_host)
        slope = d_dn - self._jump * np.sign(on_host - 1)
        if (on_kink := (on_host == 1) & (self._jump != 0)).any():  # there the code may give either side's slope
            below = self._difference(on_host - _BESIDE_THE_KINK * on_kink)[1]
            slope = np.where(on_kink, below + self._jump, slope)
        return KinkedEnergy(*map(namespace(n).asarray, (energy, slope, d_dU, self._jump)))

    def per_site_correlation(self, n: Array) -> Derivatives:
        on_host, found = to_host(n), np.zeros((3, *n.shape))
        for L in np.unique(self.sites.lengths).tolist():
            members = self.sites.lengths == L
            uniform = on_host[members].reshape(-1, 1) * np.ones(L)
            U = self._host_U[members].repeat(n.shape[1], axis=0) * np.ones(L)
            energy, d_dn, d_dU = self._code(uniform, U, True)
            per_site = [energy / L, d_dn.mean(axis=1), np.where(U > 0, d_dU, 0).mean(axis=1)]
            found[:, members] = np.reshape(per_site, (3, -1, n.shape[1]))
        return Derivatives(*map(namespace(n).asarray, (*found, found[0] - self._host_U * found[2])))

    @cached_property
    def _jump(self) -> np.ndarray:
        jump = np.zeros(self.sites.is_site.shape)
        for parity in (0, 1):
            crosses = self.sites.positions % 2 == parity
            sides = (1 - _BESIDE_THE_KINK, 1 + _BESIDE_THE_KINK)
            below, above = (self._difference(np.where(crosses, side, _AWAY_FROM_THE_KINK))[1] for side in sides)
            jump += crosses * (above - below) / 2
        return jump

    def _difference(self, n: np.ndarray) -> np.ndarray:
        """The energy, shared evenly among the sites, and its two derivatives. Each kind of lattice is one call."""
        found, (lengths, is_ring, first, _) = np.zeros((3, *n.shape)), self.sites
        for L, ring in sorted(set(zip(lengths.tolist(), is_ring.tolist(), strict=True))):
            members = np.flatnonzero((lengths == L) & (is_ring == ring))[:, None]
            sites = (np.arange(L) - first[members]) % L
            for sign, interacts in ((1, sites < L), (-1, sites < self.M)):
                if not interacts.any():
                    continue
                U = self._host_U[members[:, 0]] * interacts
                energy, d_dn, d_dU = self._code(n[members, sites], U, ring)
                found[0, members, sites] += sign * energy[:, None] / L
                found[1, members, sites] += sign * d_dn
                found[2, members, sites] += sign * np.where(U > 0, d_dU, 0)
        return found
