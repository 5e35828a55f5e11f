"""The inputs. Each gives a flag, a campaign key, a Python keyword, an attribute of points and a field of results.

Results are sorted by the inputs in the order in which they stand here.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from . import limits


class Form(Enum):
    NUMBER = auto()
    COUNT = auto()
    WORD = auto()
    WORD_SET = auto()
    """Several words for one point, which has them as a tuple. `all` may stand for some of them."""
    PER_SITE = auto()
    MATRIX = auto()
    """These two are read from files. A point has them as `Numbers`, and their file's name as NAME_name."""


class Role(Enum):
    PHYSICS = auto()
    """It is part of a point's identity."""
    SHAPE = auto()
    """It describes a potential, and is part of the identity unless that vanishes."""
    ACCURACY = auto()
    """A stored result serves any point that asks for no more."""


class Required:
    """The `neutral` value of an input that every point has."""


@dataclass(frozen=True, eq=False)
class Input:
    name: str
    form: Form
    help: str = ""
    """Without it, there is no flag or keyword: the value follows from the other inputs."""
    neutral: Any = Required
    """The value of points that lack this input. Identities leave it out, so that a new input changes no old one."""
    default: Any = None
    """If the user gives nothing. None means the neutral value, or one that follows from the other inputs."""
    default_in_words: str = ""
    since: int = 1
    """The first stored format that has it."""
    role: Role = Role.PHYSICS
    term: str = ""
    """If it changes the Hamiltonian, what a method that does not list it is said to lack."""
    is_energy: bool = False
    is_single: bool = False
    """Whether it takes one value, and so spans no axis of a grid."""
    words: tuple[str, ...] = ()
    words_in_all: tuple[str, ...] = ()
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """For an energy, in units of t."""
    neutral_entry: float = 0.0
    """An array that holds nothing else is as good as none."""
    type: Any = None
    """In results, if the form does not say."""
    label: str = ""
    symbol: str = ""
    """These two are for figures, and the symbol is in TeX."""

    @property
    def flag(self) -> str:
        return f"-{self.name}" if len(self.name) == 1 else f"--{self.name.replace('_', '-')}"

    @property
    def is_array(self) -> bool:
        return self.form in (Form.PER_SITE, Form.MATRIX)

    @property
    def name_column(self) -> str:
        return f"{self.name}_name"

    @property
    def digest_column(self) -> str:
        return f"{self.name}_digest"

    def but(self, **changes: Any) -> "Input":
        """As one command has it."""
        return replace(self, **changes)


L = Input("L", Form.COUNT, "Sites along x.", label="length", symbol="L")
WIDTH = Input(
    "width",
    Form.COUNT,
    "Sites along y. L makes every lattice square.",
    neutral=1,
    since=3,
    term="width",
    label="width",
    symbol="W",
)
N = Input("N", Form.COUNT, "Electrons.", default_in_words="half filling", label="electrons", symbol="N")
FILLING = Input("filling", Form.NUMBER, "Electrons per site, in place of -N.", label="electrons per site", symbol="n")
U = Input("U", Form.NUMBER, "On-site repulsion.", is_energy=True, label="repulsion", symbol="U")
T = Input("t", Form.NUMBER, "Hopping.", default=1.0, label="hopping", symbol="t")
T2 = Input(
    "t2",
    Form.NUMBER,
    "Hopping to second neighbours, or along the diagonals.",
    neutral=0.0,
    since=3,
    term="hopping to second neighbours",
    is_energy=True,
    label="second hopping",
    symbol="t_2",
)
V = Input(
    "V",
    Form.NUMBER,
    "Repulsion between nearest neighbours.",
    neutral=0.0,
    since=4,
    term="repulsion between neighbours",
    is_energy=True,
    bounds=(-limits.LARGEST_U_OVER_T, limits.LARGEST_U_OVER_T),
    label="neighbour repulsion",
    symbol="V",
)
M = Input("M", Form.COUNT, "Impurity sites.", neutral=0, default_in_words="1", label="impurities", symbol="M")
DFA = Input(
    "dfa",
    Form.WORD,
    "ibalda, siam-balda, 2l-balda, lieb-bethe, learned or FILE.py.",
    neutral="",
    default_in_words="2l-balda if M = 1, else ibalda",
)
DENSITY = Input(
    "density",
    Form.WORD,
    "self-consistent or uniform.",
    neutral="",
    default="self-consistent",
    words=("self-consistent", "uniform"),
)
METHOD = Input(
    "method",
    Form.WORD,
    "bethe (which also takes -L inf), dmrg, ed, or auto for the one that suits the point.",
    neutral="",
    default="auto",
    words=("bethe", "dmrg", "ed", "auto"),
)
ORDER = Input(
    "order",
    Form.WORD,
    "The largest clusters: sites, bonds or plaquettes.",
    neutral="",
    default="bonds",
    since=3,
    words=("sites", "bonds", "plaquettes"),
)
REFERENCE = Input(
    "reference",
    Form.WORD,
    "lda, uhf, or auto: uhf at half filling, else lda.",
    neutral="",
    default="auto",
    since=3,
    words=("auto", "lda", "uhf"),
)
BOUNDARY = Input(
    "boundary",
    Form.WORD,
    "periodic, antiperiodic, open, or auto: a closed shell, or an open rectangle.",
    default="auto",
    words=("auto", "periodic", "antiperiodic", "open"),
)
BOUNDARY_ACROSS = Input(
    "boundary_across",
    Form.WORD,
    "Along y: open, periodic or antiperiodic.",
    neutral="open",
    since=3,
    term="width",
    words=("periodic", "antiperiodic", "open"),
)
HOPPING = Input(
    "hopping",
    Form.MATRIX,
    "Any lattice: its matrix or bonds, or a file of HPhi, mVMC, Wannier90, FCIDUMP or NetworkX.",
    neutral=None,
    since=3,
    term="hopping file",
    is_energy=True,
    is_single=True,
    label="hopping",
)
DFA_DIGEST = Input("dfa_digest", Form.WORD, neutral="", since=2)
SZ = Input(
    "sz",
    Form.NUMBER,
    "Half the excess of up electrons.",
    neutral=0.0,
    default_in_words="0, or 1/2 for odd N",
    since=2,
    symbol="S_z",
)
STATES = Input(
    "states",
    Form.COUNT,
    "Give this many of the lowest energies as levels.",
    neutral=1,
    default=1,
    since=3,
    is_single=True,
    bounds=(1, limits.MOST_STATES),
)
MEASURE = Input(
    "measure",
    Form.WORD_SET,
    "spin, charge, one-body, entropy, gaps, pair, or all for the first five.",
    neutral=(),
    since=3,
    words=("spin", "charge", "one-body", "entropy", "gaps", "pair"),
    words_in_all=("spin", "charge", "one-body", "entropy", "gaps"),
)
SPIN_FIELD = Input(
    "spin_field",
    Form.PER_SITE,
    "b of the term Σ b_i Sz_i, read like a potential.",
    neutral=None,
    since=3,
    term="spin field",
    is_energy=True,
    label="spin field",
    symbol="b_i",
)
U_PROFILE = Input(
    "u_profile",
    Form.PER_SITE,
    "A factor of U for each site, read like a potential.",
    neutral=None,
    since=4,
    term="U that varies by site",
    bounds=(-limits.LARGEST_U_OVER_T, limits.LARGEST_U_OVER_T),
    neutral_entry=1.0,
    label="U profile",
    symbol="f_i",
)
OCCUPATIONS = Input(
    "occupations",
    Form.PER_SITE,
    "The density to reproduce, read like a potential. It sets L and N.",
    neutral=None,
    default_in_words="uniform",
    since=4,
    bounds=(0, 2),
    label="occupation",
    symbol="n_i",
)
POTENTIAL = Input(
    "potential",
    Form.PER_SITE,
    "A number per site, as text or .npy; a list or a pattern too.",
    neutral=None,
    term="potential",
    is_energy=True,
    bounds=(-limits.LARGEST_V_OVER_T, limits.LARGEST_V_OVER_T),
    label="potential",
    symbol="v_i",
)
SHAPE = Input(
    "shape",
    Form.WORD,
    "A potential for any L: trap, defect, staggered or disorder.",
    neutral="",
    since=2,
    role=Role.SHAPE,
)
STRENGTH = Input(
    "strength",
    Form.NUMBER,
    "Of the shape, in the same unit as U and t.",
    neutral=None,
    since=2,
    role=Role.SHAPE,
    is_energy=True,
    type=float | None,
    label="strength of the potential",
    symbol="s",
)
FIRST_IMPURITY = Input(
    "first_impurity",
    Form.COUNT,
    "The site of the first impurity, centre or all.",
    neutral=0,
    default=0,
    since=2,
    label="site of the first impurity",
)
# The seed sorts last, so that the samples of one average lie together.
SEED = Input(
    "seed",
    Form.COUNT,
    "Of the disorder.",
    neutral=None,
    default_in_words="0",
    since=2,
    role=Role.SHAPE,
    type=int | None,
)
TOL = Input(
    "tol",
    Form.NUMBER,
    "Allowed error, in units of t.",
    default=1e-5,
    default_in_words="1e-5",
    role=Role.ACCURACY,
    is_single=True,
    bounds=(limits.SMALLEST_TOL, limits.LARGEST_TOL),
)
MAX_BOND = Input(
    "max_bond",
    Form.COUNT,
    "Largest bond dimension.",
    default_in_words="from --tol",
    role=Role.ACCURACY,
    is_single=True,
    bounds=(1, limits.LARGEST_BOND),
)

INPUTS = {each.name: each for each in list(globals().values()) if isinstance(each, Input)}

OF_THE_LATTICE = WIDTH, BOUNDARY_ACROSS, T2, HOPPING
"""The terms that a point's `lattice` holds. A method that works from its hopping matrix supports them all."""

NAMES_SINCE = {POTENTIAL.name: 2, SPIN_FIELD.name: 4}
"""The arrays whose names a later format added."""
