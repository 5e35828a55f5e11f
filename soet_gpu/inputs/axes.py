"""The checked values along each axis of a grid.

An input needs nothing here, unless its values depend on those of another, as the electrons do on the size.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..data.columns import repeated
from ..data.points import Landscape
from ..errors import InputError
from ..lattice.shapes import SHAPES
from ..schema import inputs, limits
from ..schema.commands import Command
from ..schema.inputs import Form, Input
from . import dfas
from .hopping import HoppingInput, hoppings
from .potential import potentials
from .sources import Named
from .values import choice, choices, integer_array, integers, items, number_array, numbers, single, within

Given: TypeAlias = Mapping[str, Any]
"""What the user gave for each input."""
Setting: TypeAlias = dict[str, Any]
"""Some attributes of a point."""
Size: TypeAlias = tuple[int, int]
"""L and the width. L = 0 stands for the infinite chain."""

_FILLING_SLACK = 1e-5
_COUNT_SLACK = 1e-4
"""Of the sum of given occupations, which may have been printed with few digits."""
_NAMED_POSITIONS = ("centre", "center", "all")


class InFolder(NamedTuple):
    """What a campaign file gives for an input that is read from files."""

    source: Any
    folder: Path


def _in_folder(value: Any) -> InFolder:
    return value if isinstance(value, InFolder) else InFolder(value, Path())


def value_of(source: Input, given: Given) -> Any:
    return given.get(source.name, source.neutral if source.default is None else source.default)


def couplings(U: Any, t: Any, may_attract: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Checked values of U and t."""
    repulsions, hops = number_array("U", U), number_array("t", t)
    if repulsions.min() < 0 and not may_attract:
        raise InputError(
            f"U must not be negative, got {repulsions.min():g}, since the functionals describe repulsion; "
            "`soet hubbard` takes an attraction"
        )
    if hops.min() <= 0:
        raise InputError(f"t must be positive, got {hops.min():g}")
    within("t", hops, limits.SMALLEST_T, limits.LARGEST_T)
    within("U/t", [float(abs(repulsions).max()) / float(hops.min())], 0, limits.LARGEST_U_OVER_T)
    return repulsions, hops


def accuracy(given: Given) -> tuple[float, int]:
    """Checked values of tol and max_bond."""
    tol = single("tol", within("tol", numbers("tol", value_of(inputs.TOL, given)), *inputs.TOL.bounds))
    digits = round(-math.log10(tol))
    bonds = integers("max_bond", given.get("max_bond", 256 * max(2, digits - 1)), *inputs.MAX_BOND.bounds)
    return tol, single("max_bond", bonds)


class Axes:
    """Of one grid. Each of the `settings` is an axis, and they follow the order of the command's inputs."""

    def __init__(self, command: Command, given: Given) -> None:
        self._command, self._given = command, given
        hopping = _hopping_file(given) if "hopping" in given else None
        lattice: Setting = {}
        if hopping:
            self.sizes = [(len(hopping.numbers.values), 1)]
            lattice = {"boundary": "open", "hopping": hopping.numbers, "hopping_name": hopping.name}
        else:
            self.sizes = _sizes(given) if "L" in given else []
        U, t = (value_of(command.keywords[name], given) for name in ("U", "t"))
        self.U, self.t = couplings(U, t, command.takes_attraction)
        self.electrons: _Electrons | _Densities
        if inputs.OCCUPATIONS.name in given:
            self.electrons = _Densities(given)
            self.sizes = self.electrons.sizes
        else:
            self.electrons = _Electrons(given, self.sizes, any_spin=command.takes(inputs.SZ))
        self.positions = _positions(value_of(inputs.FIRST_IMPURITY, given))
        self.landscapes = Landscapes(given, self.sizes, float(self.t.min()))
        tol, max_bond = accuracy(given)
        self.settings: list[list[Setting]] = [[lattice | {"tol": tol, "max_bond": max_bond}]]
        for each in command.keywords.values():
            if each.name not in lattice and each.name not in _READ_TOGETHER:
                self.settings.append(_READERS.get(each.name, Axes._settings)(self, each))
        self.notes = self._held_against(hopping) if hopping else []

    def _held_against(self, hopping: HoppingInput) -> list[str]:
        """Another code's file can state the repulsion and the electrons too. Returns notes for the user."""
        profiles = self._read(inputs.U_PROFILE) if inputs.U_PROFILE.name in self._given else []
        hopping.check_repulsions(self.U, profiles)
        choices = self.electrons.at(len(hopping.numbers.values))
        return hopping.notes([each["N"] for each in choices if not isinstance(each, str)])

    def _read(self, source: Input) -> list[Named]:
        return potentials(*_in_folder(self._given[source.name]), self.sizes, source.label or source.name)

    def _settings(self, source: Input) -> list[Setting]:
        """For an input that its declaration describes in full."""
        if source.name not in self._given and source.default is None:
            return [{}]
        name, value = source.name, value_of(source, self._given)
        values: list[Any]
        match source.form:
            case Form.NUMBER:
                values = numbers(name, value)
                self._check_bounds(source, np.array(values))
            case Form.COUNT:
                values = integers(name, value, *source.bounds)
            case Form.WORD:
                values = choices(name, value, source.words)
            case Form.WORD_SET:
                asked = choices(name, value, [*source.words, "all"])
                asked += source.words_in_all if "all" in asked else []
                values = [tuple(word for word in source.words if word in asked)]
            case _:
                return self._files(source)
        if len(values) > limits.MOST_VALUES:
            raise InputError(f"{name} has more values than the limit of {limits.MOST_VALUES:,}")
        return [{name: each} for each in ([single(name, values)] if source.is_single else values)]

    def _files(self, source: Input) -> list[Setting]:
        """Files with the same numbers count once."""
        found: dict[Any, Setting] = {}
        for file in self._read(source):
            self._check_bounds(source, file.numbers.values)
            if (file.numbers.values == source.neutral_entry).all():
                found.setdefault(None, {})
            else:
                found.setdefault(file.numbers, {source.name: file.numbers, source.name_column: file.name})
        return list(found.values())

    def _check_bounds(self, source: Input, values: np.ndarray) -> None:
        if source.is_energy:
            within(f"{source.name}/t", values / self.t.min(), *source.bounds)
        else:
            within(source.name, values, *source.bounds)

    def _impurities(self, source: Input) -> list[Setting]:
        """A DFA can name its M, and M chooses the default DFA."""
        counts = integers(source.name, self._given.get(source.name, 1), 0, limits.LARGEST_L)
        if not self._command.takes(inputs.DFA):
            return [{"M": M} for M in counts]
        paired = dfas.pair_with_impurities(self._given, counts, self.U, self.t)
        return [{"M": M, "dfa": dfa, "definition": definition} for M, dfa, definition in paired]


_READERS: dict[str, Callable[[Axes, Input], list[Setting]]] = {inputs.M.name: Axes._impurities}
_READ_TOGETHER = (
    *("L", "width", "hopping", "U", "t", "N", "filling", "sz", "occupations", "dfa", "first_impurity"),
    *("potential", "shape", "strength", "seed", "tol", "max_bond"),
)


def _hopping_file(given: Given) -> HoppingInput:
    for each in (inputs.BOUNDARY, *inputs.OF_THE_LATTICE):
        if each is not inputs.HOPPING and str(given.get(each.name, "auto")) != "auto":
            raise InputError(f"hopping gives the whole lattice, so {each.name} cannot go with it")
    file = single("hopping", hoppings(*_in_folder(given["hopping"])))
    sites = len(file.numbers.values)
    if "L" in given and integers("L", given["L"]) != [sites]:
        raise InputError(f"{file.origin} has {sites} sites, so L must be {sites}, or left out")
    return file


def _sizes(given: Given) -> list[Size]:
    lengths, is_infinite = _counts("L", given["L"], 2, ("inf", "infinity", "∞"))
    widths, is_square = _counts("width", value_of(inputs.WIDTH, given), 1, ("l",))
    if is_infinite and (is_square or widths != [1]):
        raise InputError("L = inf is for chains, and takes no width")
    longest = max(lengths, default=0)
    widest = max(*widths, longest if is_square else 1, 1)
    if longest * widest > limits.LARGEST_L:
        raise InputError(f"L × width = {longest * widest:,} is past the limit of {limits.LARGEST_L:,} sites")
    sizes = [(L, width) for L in lengths for width in ([*widths, L] if is_square else widths)]
    return list(dict.fromkeys([*sizes, (0, 1)] if is_infinite else sizes))


def _counts(name: str, value: Any, least: int, words: tuple[str, ...]) -> tuple[list[int], bool]:
    """The whole numbers in `value`, and whether it also holds one of the `words`."""
    entries = items(name, value)
    plain = [entry for entry in entries if entry.lower() not in words]
    counts = integers(name, plain, least, limits.LARGEST_L) if plain else []
    return counts, len(plain) < len(entries)


def _positions(value: Any) -> list[int | str]:
    found: list[int | str] = []
    for item in items("first_impurity", value):
        if item[0].isalpha():
            found.append(choice("first_impurity", item, _NAMED_POSITIONS).replace("center", "centre"))
        else:
            found += integers("first_impurity", item, 0, limits.LARGEST_L)
    return found


class _Electrons:
    """With `any_spin`, a filling gives odd N if no size gives an even one, or if `sz` is set."""

    def __init__(self, given: Given, sizes: Sequence[Size], any_spin: bool) -> None:
        if "N" in given and "filling" in given:
            raise InputError("give N or filling, not both")
        self._counts = integers("N", given["N"], 0, 2 * limits.LARGEST_L) if "N" in given else []
        if (odd := [N for N in self._counts if N % 2]) and not any_spin:
            raise InputError(
                f"N must be even, got {odd[0]}, since SOET's functionals assume equal spins; the nearest are "
                f"{odd[0] - 1} and {odd[0] + 1}, and `soet hubbard` takes any N"
            )
        self._spins: Sequence[float | None] = numbers("sz", given["sz"]) if "sz" in given else [None]
        if wrong := [sz for sz in self._spins if sz and not (2 * sz).is_integer()]:
            raise InputError(f"sz must be a multiple of 1/2, not {wrong[0]:g}")
        fillings = [] if self._counts else within("filling", numbers("filling", given.get("filling", 1)), 0, 2)
        steps = [1] if "sz" in given else [2, 1] if any_spin else [2]
        site_counts = [L * width for L, width in sizes]
        self._steps = {filling: _fitting_step(filling, steps, site_counts) for filling in fillings}

    def __len__(self) -> int:
        return len(self._counts or self._steps) * len(self._spins)

    def at(self, sites: int) -> Iterator[Setting | str]:
        """Each choice, or the reason why it does not exist."""
        by_filling = [_count_for(sites, filling, step) for filling, step in self._steps.items()]
        by_count = [_filling_for(sites, N) for N in self._counts]
        for found in by_filling + by_count:
            for sz in self._spins:
                yield found if isinstance(found, str) else _with_spin(sites, *found, sz)


def _fitting_step(filling: float, steps: Sequence[int], site_counts: Sequence[int]) -> int:
    """The first of the `steps` of N with which some size has that filling."""
    for step in steps:
        if not all(isinstance(_count_for(sites, filling, step), str) for sites in site_counts):
            return step
    raise InputError(_count_for(site_counts[0], filling, steps[-1]))


def _filling_for(sites: int, N: int) -> tuple[int, float] | str:
    if not sites:
        return "L = inf takes a filling, not N"
    return (N, N / sites) if N <= 2 * sites else f"N = {N} is more than twice the {sites} sites"


def _count_for(sites: int, filling: float, step: int) -> tuple[int, float] | str:
    if not sites:
        return 0, filling
    N = step * round(filling * sites / step)
    if abs(N / sites - filling) <= _FILLING_SLACK:
        return N, N / sites
    below = step * math.floor(filling * sites / step)
    nearest = " and ".join(f"N = {count} (filling {count / sites:.6g})" for count in (below, below + step))
    kind = "even" if step == 2 else "whole"
    return f"filling {filling:g} gives no {kind} N on {sites} sites: the nearest are {nearest}"


def _with_spin(sites: int, N: int, filling: float, sz: float | None) -> Setting | str:
    lowest, highest = N % 2 / 2, min(N, 2 * sites - N) / 2
    if sz is None or (abs(sz) <= highest and sz % 1 == lowest):
        return {"N": N, "filling": filling, "sz": lowest if sz is None else sz}
    possible = f"|sz| runs from {lowest:g} to {highest:g} in steps of 1"
    return f"sz = {sz:g} is impossible for N = {N} on {sites or 'inf'} sites, where {possible}"


class _Densities:
    """In place of `_Electrons`, where given occupations set L and N."""

    def __init__(self, given: Given) -> None:
        source = inputs.OCCUPATIONS
        files = potentials(*_in_folder(given[source.name]), (), "occupations")
        allowed = {name: numbers(name, given[name]) for name in ("L", "N", "filling") if name in given}
        distinct: dict[Any, Setting] = {}
        for file in files:
            sites, N = len(file.numbers.values), _electrons_in(file)
            for name, own in (("L", sites), ("N", N), ("filling", N / sites)):
                if not any(abs(own - value) <= _FILLING_SLACK for value in allowed.get(name, [own])):
                    raise InputError(f"{file.origin} has {name} = {own:g}, so {name} must be that, or left out")
            setting = {"N": N, "filling": N / sites, "sz": 0.0}
            distinct.setdefault(file.numbers, setting | {source.name: file.numbers, source.name_column: file.name})
        self._by_sites: dict[int, list[Setting]] = {}
        for density, setting in distinct.items():
            self._by_sites.setdefault(len(density.values), []).append(setting)
        self.sizes = [(sites, 1) for sites in self._by_sites]

    def __len__(self) -> int:
        return max(map(len, self._by_sites.values()))

    def at(self, sites: int) -> Iterator[Setting | str]:
        return iter(self._by_sites[sites])


def _electrons_in(density: Named) -> int:
    values = density.numbers.values
    if not 2 <= len(values) <= limits.LARGEST_L:
        raise InputError(f"{density.origin} has {len(values):,} values, but L runs from 2 to {limits.LARGEST_L}")
    for site in np.flatnonzero((values < 0) | (values > 2))[:1]:
        raise InputError(f"{density.origin} has {values[site]:g} on site {site}, but a site holds 0 to 2 electrons")
    N = 2 * round(values.sum() / 2)
    if abs(values.sum() - N) > _COUNT_SLACK:
        raise InputError(f"{density.origin} adds up to {values.sum():.8g} electrons, which is no even number")
    return N


class Landscapes:
    """The potentials of a grid: files, or shapes that serve any L."""

    def __init__(self, given: Given, sizes: Sequence[Size], smallest_t: float) -> None:
        if "shape" in given and "potential" in given:
            raise InputError("give shape or potential, not both")
        self._shapes = choices("shape", given["shape"], SHAPES) if "shape" in given else []
        if "seed" in given and "disorder" not in self._shapes:
            raise InputError("seed needs --shape disorder")
        if ("strength" in given) != bool(self._shapes):
            raise InputError("shape and strength go together, as in --shape trap --strength 4")
        self._strengths = number_array("strength", given["strength"]) if self._shapes else np.zeros(0)
        self._seeds = within("seed", integer_array("seed", given.get("seed", 0)), 0, limits.LARGEST_SEED)
        if self._shapes and (0, 1) in sizes:
            raise InputError("a shape needs a finite L")
        self._files = potentials(*_in_folder(given["potential"]), sizes) if "potential" in given else []
        arrays = [self._strengths, *(file.numbers.values for file in self._files)]
        largest = max(float(abs(array).max(initial=0)) for array in arrays)
        within("the largest |v|/t", [largest / smallest_t], 0, inputs.POTENTIAL.bounds[1])

    @cached_property
    def kinds(self) -> list[Landscape]:
        """A potential that vanishes everywhere is none."""
        files = [Landscape(file.numbers if file.numbers.values.any() else None, file.name) for file in self._files]
        return files or [Landscape(shape=shape) for shape in self._shapes] or [Landscape()]

    def __len__(self) -> int:
        return int(self._samples.sum()) * len(self._strengths) or len(self._files) or 1

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kind, the strength and the seed of each of these potentials."""
        if not self._shapes:
            return places, repeated(np.nan, len(places)), repeated(np.nan, len(places))
        counts = self._samples * len(self._strengths)
        starts = counts.cumsum() - counts
        kind = np.searchsorted(starts, places, "right") - 1
        strength, seed = np.divmod(places - starts[kind], self._samples[kind])
        has_seed = np.array([shape == "disorder" for shape in self._shapes])[kind]
        return kind, self._strengths[strength], np.where(has_seed, self._seeds[seed], np.nan)

    @cached_property
    def _samples(self) -> np.ndarray:
        """Of each shape at one strength."""
        return np.array([len(self._seeds) if shape == "disorder" else 1 for shape in self._shapes], int)
