"""A user's impurity correlation energy. It is run once, on placeholders, and only its formula goes further.

So a point's identity follows the formula and its constants, wherever they came from, and no worker runs the code.
"""

import hashlib
import inspect
from collections.abc import Callable
from math import log, pi
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mps.devices.backend import Array, namespace

from ..data.point import Definition
from ..errors import InputError
from .correlation import Derivatives, mirrored, unmirrored
from .dual import Dual, sqrt

FUNCTION = "impurity_correlation"

Steps = tuple[tuple[Any, ...], ...]
"""Each names an operation and the earlier steps that it takes, or is a number. Steps 0 and 1 are n and U."""

_LEAST_N, _MOST_N = 1e-11, 1 - 1e-15
"""Formulas are often 0/0 at the very ends."""
_MOST_STEPS = 20_000
_MEANINGS = dict.fromkeys(("n", "density", "occupation", "filling", "rho"), "n")
_MEANINGS |= dict.fromkeys(("u", "coupling", "interaction", "repulsion"), "U")
"""Of the first word in the name of a parameter."""

_SLOPES: dict[str, Callable[[Any, Array, Array], Array]] = {
    "sin": lambda xp, x, y: xp.cos(x),
    "cos": lambda xp, x, y: -xp.sin(x),
    "tan": lambda xp, x, y: 1 + y * y,
    "exp": lambda xp, x, y: y,
    "expm1": lambda xp, x, y: y + 1,
    "log": lambda xp, x, y: 1 / x,
    "log1p": lambda xp, x, y: 1 / (1 + x),
    "sinh": lambda xp, x, y: xp.cosh(x),
    "cosh": lambda xp, x, y: xp.sinh(x),
    "tanh": lambda xp, x, y: 1 - y * y,
    "arcsin": lambda xp, x, y: (1 - x * x) ** -0.5,
    "arccos": lambda xp, x, y: -((1 - x * x) ** -0.5),
    "arctan": lambda xp, x, y: 1 / (1 + x * x),
    "arcsinh": lambda xp, x, y: (x * x + 1) ** -0.5,
    "arccosh": lambda xp, x, y: (x * x - 1) ** -0.5,
    "arctanh": lambda xp, x, y: 1 / (1 - x * x),
    "cbrt": lambda xp, x, y: 1 / (3 * y * y),
    "absolute": lambda xp, x, y: xp.sign(x),
    "sign": lambda xp, x, y: 0 * x,
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b if isinstance(b, Dual) or b else a * np.nan,
    "sqrt": sqrt,
    "power": lambda a, b: _function("exp", b * _function("log", a)) if isinstance(b, Dual) else a**b,
    "less": lambda a, b: Dual(((a - b).value < 0) * 1.0),
    "equal": lambda a, b: Dual(((a - b).value == 0) * 1.0),
    "where": lambda chosen, a, b: _chosen(chosen, a, b),
}
_REWRITTEN: dict[str, Callable[..., Any]] = {
    "negative": lambda x: x * -1,
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "fabs": abs,
    "log2": lambda x: np.log(x) / log(2),
    "log10": lambda x: np.log(x) / log(10),
    "exp2": lambda x: np.exp(x * log(2)),
    "float_power": lambda x, y: x**y,
    "hypot": lambda x, y: np.sqrt(x * x + y * y),
    "greater": lambda x, y: np.less(y, x),
    "less_equal": lambda x, y: 1 - np.less(y, x),
    "greater_equal": lambda x, y: 1 - np.less(x, y),
    "not_equal": lambda x, y: 1 - np.equal(x, y),
    "bitwise_and": lambda x, y: x * y,
    "bitwise_or": lambda x, y: x + y - x * y,
    "invert": lambda x: 1 - x,
    "maximum": lambda x, y: np.where(np.less(x, y), y, x),
    "minimum": lambda x, y: np.where(np.less(y, x), y, x),
    "clip": lambda x, low, high: np.minimum(
        np.maximum(x, -np.inf if low is None else low), np.inf if high is None else high
    ),
    "polyval": lambda terms, x: sum(term * x**power for power, term in enumerate(reversed(terms))),
    "sinc": lambda x: np.where(x == 0, 1, np.sin(pi * x) / (pi * x)),
    "zeros_like": lambda x: 0.0,
    "ones_like": lambda x: 1.0,
}


class _Unknown(NDArrayOperatorsMixin):
    """Stands for any value of n or U, or of what follows from them."""

    def __init__(self, steps: list[tuple[Any, ...]], *step: Any) -> None:
        if len(steps) > _MOST_STEPS:
            raise TypeError(f"it takes more than {_MOST_STEPS:,} operations")
        self.steps, self.place = steps, len(steps)
        steps.append(step)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None) -> Any:
        return self._apply(ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}", operands)

    def __array_function__(self, function: Callable[..., Any], _: Any, operands: Any, keywords: dict[str, Any]) -> Any:
        return self._apply(function.__name__, (*operands, *keywords.values()))

    def _apply(self, name: str, operands: tuple[Any, ...]) -> Any:
        if name in _REWRITTEN:
            return _REWRITTEN[name](*operands)
        if name not in _SLOPES and name not in _ARITHMETIC:
            raise TypeError(f"we cannot differentiate {name}; use arithmetic and NumPy's elementary functions")
        return _Unknown(self.steps, name, *map(self.place_of, operands))

    def place_of(self, operand: Any) -> int:
        operand = operand.item() if isinstance(operand, np.ndarray | np.generic) and operand.size == 1 else operand
        if isinstance(operand, _Unknown):
            return operand.place
        if not isinstance(operand, Real):
            raise TypeError(f"it gives a {type(operand).__name__} where one real number for each n and U belongs")
        return _Unknown(self.steps, "number", float(operand)).place

    def __bool__(self) -> bool:
        raise TypeError("we cannot differentiate a branch on n or U; use np.where, np.minimum or np.maximum")

    def __float__(self) -> float:
        raise TypeError("we cannot differentiate through a float of n or U; use NumPy's functions, not those of math")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("we cannot differentiate through a new array of n or U; use them as they come")


def define(function: Callable[[Any, Any], Any], name: str) -> Definition:
    steps: list[tuple[Any, ...]] = []
    n, U = _Unknown(steps, "n"), _Unknown(steps, "U")
    try:
        steps.append(("result", n.place_of(called_by_names(function, n, U))))
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise InputError(f"the functional {name} failed: {type(error).__name__}: {error}") from error
    return Definition(hashlib.sha256(repr(steps).encode()).hexdigest()[:16], tuple(steps))


def called_by_names(function: Callable[..., Any], n: Any, U: Any, **keywords: Any) -> Any:
    """The order is (n, U), unless the names of the parameters say otherwise."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in function has no names
        return function(n, U)
    meanings = [_MEANINGS.get(p.name.lower().split("_")[0]) for p in parameters]
    if meanings.count("n") == meanings.count("U") == 1 and all(p.kind != p.POSITIONAL_ONLY for p in parameters):
        n_name, U_name = (parameters[meanings.index(meaning)].name for meaning in ("n", "U"))
        return function(**{n_name: n, U_name: U}, **keywords)
    if meanings[:2] in (["n", "n"], ["U", "U"]):
        raise TypeError("its parameters do not tell n from U; call them n and U")
    is_swapped = meanings[:1] == ["U"] or meanings[1:2] == ["n"]
    return function(U, n, **keywords) if is_swapped else function(n, U, **keywords)


class UserCorrelation:
    """As `Correlation`."""

    def __init__(self, steps: Steps, U: Array) -> None:
        self._steps, self._U = steps, U

    def __call__(self, n: Array) -> Derivatives:
        xp, zero = namespace(n), 0 * (n + self._U)
        known: list[Any] = [Dual(xp.clip(mirrored(n), _LEAST_N, _MOST_N), d_dn=1), Dual(self._U, d_dU=1)]
        with np.errstate(all="ignore"):
            for name, *operands in self._steps[2:-1]:
                if name == "number":
                    known.append(np.float64(operands[0]))
                    continue
                arguments = [known[place] for place in operands]
                known.append(_function(name, *arguments) if name in _SLOPES else _ARITHMETIC[name](*arguments))
            found = Dual(zero) + known[self._steps[-1][1]]
            return unmirrored(n, self._U, found.value, found.d_dn + zero, found.d_dU + zero)


def _function(name: str, x: Dual | float) -> Dual | float:
    if not isinstance(x, Dual):
        return getattr(np, name)(x)
    xp = namespace(x.value)
    value = abs(x.value) if name == "absolute" else getattr(xp, name)(x.value)
    return x.chain(value, _SLOPES[name](xp, x.value, value))


def _chosen(condition: Dual | float, *both: Dual | float) -> Dual | float:
    if not isinstance(condition, Dual):
        return both[not condition]
    xp, holds = namespace(condition.value), condition.value != 0
    first, second = ((x.value, x.d_dn, x.d_dU) if isinstance(x, Dual) else (x, 0, 0) for x in both)
    return Dual(*(xp.where(holds, a, b) for a, b in zip(first, second, strict=True)))
