"""The commands that compute: the inputs of each, its result, and where its method is."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from . import inputs as i
from .fields import Field, has_default, repeating
from .inputs import INPUTS, Input, Role
from .results import AnyResult, HubbardResult, IncrementsResult, LiebResult, Result


@dataclass(frozen=True, eq=False)
class Command:
    name: str
    help: str
    example: str
    inputs: Sequence[Input]
    """Their order is that of the flags, of the axes of a grid, and of the columns that one format added."""
    result: type[AnyResult]
    method: str
    """The package in `soet_gpu.methods` that solves it."""
    scope: str
    """Why it takes no other terms. It completes "since it"."""
    since: int = 1
    takes_attraction: bool = False
    is_exact: bool = False
    """Whether it solves the full model, so that nothing is compared with it."""

    def __post_init__(self) -> None:
        if not self.leading:
            raise TypeError(f"{self.result.__name__} needs a field that `leads`")
        _make_dataclass(self.result, self.fields)
        self.result._command = self

    def __reduce__(self) -> tuple[Any, ...]:
        return command_named, (self.name,)

    def takes(self, wanted: Input) -> bool:
        return any(each.name == wanted.name for each in self.inputs)

    @cached_property
    def keywords(self) -> dict[str, Input]:
        """The inputs that a user can give."""
        return {each.name: each for each in self.inputs if each.help}

    @cached_property
    def refused(self) -> dict[str, Input]:
        """The terms of other commands. It knows of them, so as to say why it refuses them."""
        return {name: each for name, each in INPUTS.items() if each.term and not self.takes(each)}

    @cached_property
    def terms(self) -> list[Input]:
        return [each for each in self.inputs if each.term]

    @cached_property
    def array_inputs(self) -> list[Input]:
        return [each for each in self.inputs if each.is_array]

    @cached_property
    def fields(self) -> dict[str, Field]:
        """In the order of an export. What a later format added comes last, since programs may count columns."""
        repeated = [field for each in self.inputs for field in repeating(each)]
        own, common = list(_outputs(self.result)), list(_outputs(AnyResult))
        first_format = [
            *_in_sorting_order(repeated),
            *(field for field in own if field.leads),
            *(field for field in repeated if field.axes),
            *own,
            *(field for field in repeated if field.input and field.input.role is Role.ACCURACY),
            *common,
        ]
        ordered = [field for field in first_format if field.since <= self.since]
        ordered += sorted([*repeated, *own, *common], key=lambda field: field.since)
        return {field.name: field for field in ordered}

    @cached_property
    def sorting(self) -> list[str]:
        """The scalar inputs and the names of the others, in the order by which results are sorted."""
        return [field.name for field in _in_sorting_order(list(self.fields.values()))]

    @cached_property
    def usual(self) -> dict[str, Any]:
        """The values of those that go without saying."""
        fields = (self.fields[name] for name in self.sorting)
        found = {field.name: field.default for field in fields if has_default(field)}
        return found | {i.M.name: None, i.T.name: i.T.default, i.DENSITY.name: i.DENSITY.default}

    @cached_property
    def arrays(self) -> dict[str, Field]:
        return {name: field for name, field in self.fields.items() if field.axes}

    @cached_property
    def leading(self) -> list[str]:
        return [name for name, field in self.fields.items() if field.leads]


def _in_sorting_order(fields: Sequence[Field]) -> list[Field]:
    return [field for name in INPUTS for field in fields if field.sorts and field.input and field.input.name == name]


def _outputs(result: type[AnyResult]) -> Iterator[Field]:
    return (replace(field, name=name) for name, field in vars(result).items() if isinstance(field, Field))


def _make_dataclass(result: type[AnyResult], fields: dict[str, Field]) -> None:
    for name, field in fields.items():
        result.__annotations__.setdefault(name, "np.ndarray" if field.axes else field.type)
        if field.axes:
            setattr(result, name, dataclasses.field(default_factory=partial(_empty, len(field.axes))))
        elif has_default(field):
            setattr(result, name, field.default)
    result.__annotations__ = {name: result.__annotations__[name] for name in fields}
    dataclass(frozen=True, kw_only=True, eq=False, repr=False)(result)


def _empty(dimensions: int) -> Any:
    import numpy

    return numpy.zeros((0,) * dimensions)


_CHAIN = i.L, i.U, i.N, i.FILLING, i.T, i.BOUNDARY
_ANY_POTENTIAL = i.POTENTIAL, i.SHAPE, i.STRENGTH, i.SEED
_ACCURACY = i.TOL, i.MAX_BOND

RUN = Command(
    "run",
    help="SOET at one point or over a grid.",
    example="-L 32,64 --filling 0.75,1 -U 1:10:1 --dfa ibalda,2l-balda -o results",
    inputs=(*_CHAIN, i.M, i.DFA, i.DENSITY, i.FIRST_IMPURITY, *_ANY_POTENTIAL, i.DFA_DIGEST, *_ACCURACY),
    result=Result,
    method="soet",
    scope="stays on chains with one on-site repulsion, for which its functionals hold",
)

LIEB = Command(
    "lieb",
    help="The exact impurity correlation energy, by Lieb maximisation.",
    example="-L 32,64 -U 4",
    inputs=(*_CHAIN, i.M, i.FIRST_IMPURITY.but(since=4), i.OCCUPATIONS, *_ACCURACY),
    result=LiebResult,
    method="lieb",
    scope="stays on chains with one on-site repulsion, and finds their potential itself",
)

HUBBARD = Command(
    "hubbard",
    help="The fully interacting model.",
    example="-L 8 -N 7:9 -U 4 --boundary open",
    inputs=(
        *(i.L.but(type=int | float), i.U, i.N.but(type=int | None), i.FILLING, i.T, i.BOUNDARY, i.SZ),
        *(
            *i.OF_THE_LATTICE,
            i.V,
            i.METHOD,
            *_ANY_POTENTIAL,
            i.SPIN_FIELD,
            i.U_PROFILE,
            i.STATES,
            i.MEASURE,
            *_ACCURACY,
        ),
    ),
    result=HubbardResult,
    method="hubbard",
    scope="has no solver for one",
    takes_attraction=True,
    is_exact=True,
)

INCREMENTS = Command(
    "increments",
    help="The energy of any lattice, as a sum over small clusters.",
    example="-L 4 --width 4 --boundary periodic --boundary-across periodic -U 4",
    inputs=(*_CHAIN, i.SZ, *i.OF_THE_LATTICE, i.ORDER, i.REFERENCE, *_ANY_POTENTIAL, *_ACCURACY),
    result=IncrementsResult,
    method="increments",
    scope="solves clusters of the plain Hubbard model",
    since=3,
)

COMMANDS = {each.name: each for each in list(globals().values()) if isinstance(each, Command)}


def command_named(name: str) -> Command:
    return COMMANDS[name]


def command_of(result: type[AnyResult]) -> Command:
    return result._command
