"""The MPO contracted with the state over all sites on one side of a cut.

    [ ]-- bra
    [ ]-- channel
    [ ]-- ket

Left and right environments have the same form, so one code serves both directions.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ..devices.backend import Array
from ..kernels import Block, Charge, Packing, Product, Recorder, Role, Sectors, Size, recorded, total
from .chain import Carried, slabs
from .contraction import Contraction
from .mpo import Channels, Key, Layout, keys
from .spin_coupling import twice_spin
from .state import site_tensor

Environment: TypeAlias = dict[Charge, Block]
"""For each charge c of the channels, blocks (bra, channel, ket) from the sector q to q + c."""

_project = Contraction("xwy,yl,xk->kwl", w=4, x=32, y=32, k=16, l=15)


class Cut(NamedTuple):
    """The states and the channels that cross a cut."""

    states: Size
    widths: dict[Charge, Size]

    @classmethod
    def given(cls, r: Recorder, channels: Channels) -> "Cut":
        return cls(r.bond(), {charge: r.number() for charge in channels.stored})

    def width(self, charge: Charge) -> Size:
        return self.widths[charge if charge in self.widths else -charge]

    def environment(self, r: Recorder, role: Role) -> Environment:
        return r.families(role, {c: (self.states.at(c), width, self.states) for c, width in self.widths.items()})


def enlarge(
    r: Recorder, role: Role, channels: Channels, carried: Carried, direction: int, behind: Cut, ahead: Cut
) -> Environment:
    """Take in a site, whose states join those of `behind`. The inputs are that environment and the site's operator."""
    source = behind.environment(r, "input")
    operator = _site_operator(r, channels, carried, direction, behind, ahead)
    source |= {-c: block.at(-c).transpose(2, 1, 0) for c, block in source.items() if -c not in source}
    parts = slabs(behind.states, carried, direction)
    equation = "vw,xwy->xvy" if direction > 0 else "wv,xwy->xvy"
    enlarged = Cut(total(parts), ahead.widths).environment(r, role)
    for charge, block in enlarged.items():
        for bra, rows in enumerate(block.split(0, [part.at(charge) for part in parts])):
            for ket, slab in enumerate(rows.split(2, parts)):
                before = charge - direction * (carried[bra] - carried[ket])
                key = (before, charge, bra, ket) if direction > 0 else (charge, before, bra, ket)
                if weights := operator.get(key):
                    r.sum(slab, Product(equation, weights, source[before].at(-direction * carried[ket])))
                else:
                    r.sum(slab)
    return enlarged


def _site_operator(
    r: Recorder, channels: Channels, carried: Carried, direction: int, behind: Cut, ahead: Cut
) -> dict[Key, Block]:
    """Input its blocks (right, left channels), for the ket of charge q ahead of the site."""
    left, right = (behind, ahead)[::direction]
    shapes = {key: (right.width(key[1]), left.width(key[0])) for key in keys(channels, carried)}
    if not channels.spins:
        return r.families("input", shapes)
    spin_behind, rows = r.bond(), []
    for step in carried:
        rise = twice_spin(step) if direction > 0 else 0
        rows.append(spin_behind.at(-direction * step) + r.constant(1 + rise))
    stacks = r.families("input", {key: (r.constant(channels.spins), *shape) for key, shape in shapes.items()})
    return {key: stack.row(rows[key[3]]) for key, stack in stacks.items()}


def project(r: Recorder, enlarged: Environment, basis: Block) -> None:
    """Output an enlarged environment in the states that `basis` keeps."""
    widths = {charge: block.shape[1] for charge, block in enlarged.items()}
    for charge, block in Cut(basis.shape[1], widths).environment(r, "output").items():
        r.sum(block, _project.record(r, enlarged[charge], basis, basis.at(charge)))


@recorded
def _absorb(r: Recorder, channels: Channels, carried: Carried) -> None:
    right, left = Cut.given(r, channels), Cut.given(r, channels)
    enlarged = enlarge(r, "scratch", channels, carried, -1, right, left)
    project(r, enlarged, site_tensor(r, "input", carried, -1, right.states, left.states))


def absorb(packing: Packing, layout: Layout, bonds: Sequence[Sectors], site: int, *inputs: Array) -> Array:
    """The environment to the left of `site`, from that to its right, its operator and its tensor."""
    channels, widths = layout.stretch(site, site + 1)
    program, numbers = _absorb(channels, layout.chain.carried[site]), widths[site + 1] + widths[site]
    sectors = bonds[site + 1], bonds[site], *layout.spins_on(bonds[site + 1])
    return packing.run(program, sectors, numbers, *inputs)[0]
