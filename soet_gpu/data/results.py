from ..schema.commands import COMMANDS
from ..schema.results import AnyResult, HubbardResult, IncrementsResult, LiebResult, Result  # noqa: F401

FIELD_NAMES = {c.result: tuple(c.fields) for c in COMMANDS.values()}
QUANTITIES = {c.result: tuple(c.leading) for c in COMMANDS.values()}
ARRAY_AXES = {c.result: {name: f.axes for name, f in c.arrays.items()} for c in COMMANDS.values()}
VECTOR_AXES = {kind: {n: a[0] for n, a in arrays.items() if len(a) == 1} for kind, arrays in ARRAY_AXES.items()}
ENERGIES = {n for c in COMMANDS.values() for n, f in c.fields.items() if f.is_energy and not f.input}
USUAL_INPUTS = {name: value for c in COMMANDS.values() for name, value in c.usual.items() if name != "M"}
INPUTS = (
    *("L", "width", "N", "filling", "U", "t", "t2", "V", "M", "dfa", "density", "method", "order", "reference"),
    *("boundary", "boundary_across", "hopping_name", "dfa_digest", "sz", "states", "measure", "spin_field_name"),
    *("u_profile_name", "occupations_name", "potential_name", "shape", "strength", "first_impurity", "seed"),
)
