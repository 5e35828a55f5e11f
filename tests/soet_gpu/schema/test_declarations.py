"""What follows from the declarations holds for each of them, also for one that is added later."""

import subprocess
import sys

import numpy as np
import pytest

import soet_gpu
from helpers import points_of
from soet_gpu.campaign.compute import tabulated
from soet_gpu.campaign.outcome import listed
from soet_gpu.campaign.runner import Campaign, Options
from soet_gpu.inputs.grid import expand
from soet_gpu.methods.method import method_of
from soet_gpu.parallel.ranks import Ranks
from soet_gpu.schema.commands import COMMANDS, HUBBARD
from soet_gpu.schema.inputs import Form, Role
from soet_gpu.store.keys import stored_keys

BASE = {"L": 4, "N": 2, "U": 3, "boundary": "open"}
PATH = np.diag([-1.0, -0.5, -2], 1) + np.diag([-1.0, -0.5, -2], -1)
BY_FORM = {
    Form.NUMBER: (0.25, 0.5),
    Form.COUNT: (2, 3),
    Form.PER_SITE: ([0.5, 0.25, 0.75, 0.5], [0.25, 0.5, 0.75, 0.5]),
    Form.MATRIX: (PATH, 2 * PATH),
}
BY_NAME = {
    "N": (2, 4),
    "filling": (0.5, 1),
    "sz": (0, 1),
    "boundary": ("open", "periodic"),
    "boundary_across": ("open", "periodic"),
    "dfa": ("ibalda", "siam-balda"),
    "method": ("ed", "dmrg"),
    "shape": ("trap", "defect"),
}
BESIDE = {
    "filling": {"N": None},
    "hopping": {"boundary": None},
    "boundary_across": {"L": 2, "width": 3},
    "sz": {"reference": "uhf"},
    "shape": {"strength": 1},
    "strength": {"shape": "trap"},
    "seed": {"shape": "disorder", "strength": 1},
}


def each_input(is_wanted):
    pairs = [(command, each) for command in COMMANDS.values() for each in command.keywords.values() if is_wanted(each)]
    return pytest.mark.parametrize(("command", "source"), pairs, ids=lambda each: each.name)


def two_values(source):
    words = [word for word in source.words if word != "auto"]
    return BY_NAME.get(source.name) or words[:2] or BY_FORM[source.form]


def given(command, source, value):
    everything = BASE | BESIDE.get(source.name, {}) | {source.name: value}
    return {name: each for name, each in everything.items() if each is not None and name in command.keywords}


def solved(command, options, folder=None):
    return listed(Campaign(expand(command, [options]).points, Options(output=folder), Ranks(), print).run())


@each_input(lambda source: source.role is not Role.ACCURACY)
def test_an_input_changes_the_identity_and_survives_the_store(command, source, unsolved, tmp_path):
    values, identities = two_values(source), []
    for value in values:
        points = points_of(command, **given(command, source, value))
        keys = stored_keys(tabulated(points, {}))
        identities.append([*points.fingerprints(), keys["key"], keys["physics"]])
        solved(command, given(command, source, value), tmp_path)
    for first, second in zip(*identities, strict=True):
        assert first[0] != second[0]
    stored = [getattr(result, source.name) for result in soet_gpu.load(tmp_path)]
    assert len(stored) == 2
    for value in values:
        assert sum(np.array_equal(value, each) for each in stored) == 1


@each_input(lambda source: source.term)
def test_a_term_changes_the_energy(command, source):
    first, second = (solved(command, given(command, source, value))[0] for value in two_values(source))
    assert abs(first.total_energy - second.total_energy) > 1e-4


EVERYTHING = {
    "run": [{"potential": [0.5, 0, 0.2, 0]}],
    "lieb": [{"occupations": BY_FORM[Form.PER_SITE][0]}],
    "hubbard": [{"method": "dmrg", "measure": "all,pair", "states": 2}, {"boundary": "periodic"}],
}


def assert_scales(command, options):
    """With t and all other energies that are given, every energy doubles, and no other field changes."""
    energies = [name for name in options if command.keywords[name].is_energy]
    doubled = options | {"t": 2} | {name: 2 * np.array(options[name]) for name in energies}
    (plain,), (scaled,) = solved(command, options), solved(command, doubled)
    assert plain.converged, plain.message
    nonzero = set()
    for name, field in command.fields.items():
        value = getattr(plain, name)
        if isinstance(value, float | np.ndarray):
            factor = 2 if field.is_energy or name == "t" else 1
            np.testing.assert_allclose(getattr(scaled, name), factor * value, atol=1e-12, err_msg=name)
            if np.nan_to_num(value).any():
                nonzero.add(name)
    return nonzero


@each_input(lambda source: source.is_energy and source.name != "U")
def test_an_energy_that_is_given_counts_in_units_of_t(command, source):
    assert source.name in assert_scales(command, given(command, source, two_values(source)[0]))


@pytest.mark.parametrize("command", COMMANDS.values(), ids=lambda command: command.name)
def test_every_energy_of_a_result_scales_with_t(command):
    seen = set().union(*(assert_scales(command, BASE | more) for more in EVERYTHING.get(command.name, [{}])))
    energies = {name for name, field in command.fields.items() if field.is_energy and not field.input}
    assert energies - seen <= {"energy_history"}  # which not every method keeps


@pytest.mark.parametrize("command", COMMANDS.values(), ids=lambda command: command.name)
def test_a_field_that_is_named_like_an_energy_is_declared_as_one(command):
    words = {"energy", "energies", "potential", "gap", "levels"}
    for name, field in command.fields.items():
        assert field.is_energy or field.type is str or words.isdisjoint(name.split("_")), name


@pytest.mark.parametrize(
    ("command", "source"),
    [(command, each) for command in COMMANDS.values() for each in command.refused.values()],
    ids=lambda each: each.name,
)
def test_a_term_of_another_command_is_refused_with_the_cause(soet, command, source):
    outcome = soet(f"{command.name} -L 4 -U 1 {source.flag} 1")
    assert outcome.status == 2
    assert f"{command.scope}; {source.name} is for `soet" in outcome.err


@each_input(lambda source: source.term)
def test_a_term_that_the_method_does_not_list_is_refused(command, source, monkeypatch):
    method = method_of(command)
    monkeypatch.setattr(method, "terms", [term for term in method.terms if term.name != source.name])
    with pytest.raises(soet_gpu.InputError, match=f"takes no {source.term}"):
        expand(command, [given(command, source, two_values(source)[1])])


@pytest.mark.parametrize("source", HUBBARD.terms, ids=lambda source: source.name)
def test_the_bethe_ansatz_takes_no_further_term(source):
    options = given(HUBBARD, source, two_values(source)[0])
    with pytest.raises(soet_gpu.InputError, match=f"the Bethe ansatz takes no {source.term}; use --method ed or dmrg"):
        expand(HUBBARD, [options | {"method": "bethe"}])


def test_the_help_needs_no_numpy():
    program = "import sys; from soet_gpu import cli; cli.invoke(['hubbard', '-h'], None); print('numpy' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "--u-profile" in printed
    assert printed.endswith("False\n")
