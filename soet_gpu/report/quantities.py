"""Which quantities a report gives, and in what order."""

from ..data.results import FIELD_NAMES, QUANTITIES, AnyResult, LiebResult, Result

TOTAL = "total_energy_per_site"
GAPS = ("charge_gap", "spin_gap")
LOCAL_VALUES = (
    "The lattice is not uniform, so energy_per_site and double_occupation are local values at the impurities. "
    "That energy leaves out the potential; total_energy_per_site is the whole lattice's."
)


def reported(kind: type[AnyResult], is_uniform: bool) -> list[str]:
    """The intensive quantities. The total energy leads on a lattice that is not uniform."""
    own = list(QUANTITIES[kind])
    return own if is_uniform or TOTAL not in FIELD_NAMES[kind] else [TOTAL, *own]


def shown(kind: type[AnyResult], is_uniform: bool) -> list[str]:
    """The same for people. Only in SOET do the two energies per site differ, so elsewhere one is enough."""
    names = reported(kind, is_uniform)
    return [name for name in names if kind is Result or TOTAL not in names or name != "energy_per_site"]


def is_local(kind: type[AnyResult], quantity: str) -> bool:
    """Whether it is taken at the impurities, and not over the whole lattice."""
    return kind is LiebResult or (kind is Result and quantity != TOTAL)
