"""The hopping in the files of HPhi and mVMC, Wannier90 and NetworkX, and in an FCIDUMP.

Each is known by its content, whatever its name. Its reader returns None for a file of another kind.
"""

import ast
import re
from collections import defaultdict
from typing import Any

import numpy as np

from ..errors import InputError
from ..schema.limits import LARGEST_L
from .bonds import HOP_NAME, ONLY_REAL, REMARK_NAME, ROUNDING, Entries, Reading, check_size, from_bonds
from .sheet import COMMENT, Line, Sheet, column_name, commonest
from .text import is_number, number, shown

_NAMELIST_START = re.compile(r"[\"']?[&$]FCI\b", re.IGNORECASE)
_NAMELIST_END = re.compile(r"[&$]END|/", re.IGNORECASE)
_NEGLIGIBLE_INTEGRAL = 1e-10
"""Of the largest. A transformation of the orbitals leaves such traces."""
_WANNIER_NOISE = 1e-5
"""Of the largest entry. Wannier90 prints six decimals, of functions that are only nearly real."""
_NODE = r"\(-?\d+(?:, -?\d+)+\)|[\w.-]+"
_EDGE = re.compile(rf"[\s\"]*({_NODE})[\s,;\"]+({_NODE})(?:[\s,;\"]+(.*))?")
_ATTRIBUTES = re.compile(r"\{\s*(\}|['\"]).*")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+(?=\()")


def from_other_code(sheet: Sheet, text: str) -> Reading | None:
    return _fcidump(sheet) or _trans_def(sheet) or _wannier90(sheet) or _edge_list(sheet, text)


def _trans_def(sheet: Sheet) -> Reading | None:
    """HPhi and mVMC: H = -Σ t c†_iσ c_jτ. A heading counts the rows `i σ j τ Re(t) Im(t)`, and sites count from 0."""
    rows = sheet.lines_from(lambda line: line.leading_numbers > 1)
    headings = sheet.lines[: len(sheet.lines) - len(rows)]
    counts = [found for line in headings if (found := re.fullmatch(r"([A-Za-z]\w*) (\d{1,9})", " ".join(line.cells)))]
    if not counts or commonest(len(row.cells) for row in rows) != 6:
        return None
    usual = [count for count in counts if count[1].lower() == "ntransfer"]
    keyword, count = (usual or counts)[-1].groups()
    may_be_matrix = len(rows) in (5, 6, 7)
    if not usual and (may_be_matrix or int(count) != len(rows)):  # the keyword is free
        return None

    entries = Entries.of(sheet, rows, "a row of trans.def is i, spin, j, spin, and the real and imaginary parts")
    if int(count) != len(rows):
        raise InputError(f"{sheet.path}: {keyword} is {count}, but {len(rows)} rows follow")
    sites = _indices(entries, [0, 2], 0, LARGEST_L - 1, "a site")
    spins = _indices(entries, [1, 3], 0, 1, "a spin")
    real, imaginary = entries.values[:, 4:].T
    noise = ROUNDING * abs(real).max()
    entries.refuse(abs(imaginary) > noise, ONLY_REAL)
    keeps_spin = spins[:, 0] == spins[:, 1]
    entries.refuse(~keeps_spin & (abs(real) > noise), "this term flips the spin, but Sz must be conserved")

    size = sites.max() + 1
    check_size(size, entries.where)
    for site in np.setdiff1d(np.arange(size), sites)[:1]:
        raise InputError(f"{sheet.path} has no term on site {site}; the sites of trans.def count from 0")
    terms = defaultdict[tuple[int, int, int], float](float)
    for (i, j), spin, transfer in zip(sites.tolist(), spins[:, 0].tolist(), real.tolist(), strict=True):
        terms[i, j, spin] -= transfer
    matrix = np.zeros((size, size))
    for place, (i, j), spin in zip(entries.places, sites.tolist(), spins[:, 0].tolist(), strict=True):
        hop = terms[i, j, spin]
        if abs(hop - terms[j, i, spin]) > noise:
            raise InputError(f"{place}: the hop from {j} to {i} has no equal one back, so H is not Hermitian")
        if abs(hop - terms[i, j, 1 - spin]) > noise:
            hint = "; give a field along z with --spin-field" if i == j else ""
            raise InputError(f"{place}: the two spins differ in the term {i} {j}, but must agree{hint}")
        matrix[i, j] = matrix[j, i] = hop
    if usual:
        return Reading(matrix)
    return Reading(matrix, (f"{sheet.path} is read as a trans.def of HPhi or mVMC, so h_ij is minus its entry",))


def _wannier90(sheet: Sheet) -> Reading | None:
    """A title, the numbers of orbitals and of cells, the cells' degeneracies, and rows `R₁ R₂ R₃ m n Re(H) Im(H)`."""
    lines = sheet.lines_from(lambda line: len(line.cells) == 1 and line.cells[0].isdecimal())
    if len(lines) < 4 or len(lines[1].cells) != 1 or not all(cell.isdecimal() for cell in lines[2].cells):
        return None
    if commonest(len(line.cells) for line in lines[3:]) != 7 or "0" in lines[2].cells:
        return None
    size, cells, degeneracy = (number(line.cells[0], sheet.where(line)) for line in lines[:3])
    several_cells = "only Wannier90's _hr.dat of one cell can be read; build the cluster or supercell first"
    if cells != 1:
        raise InputError(f"{sheet.where(lines[1])}: the file has {cells:g} cells, but {several_cells}")
    check_size(size, sheet.where(lines[0]))
    size = int(size)

    entries = Entries.of(sheet, lines[3:], "a row of _hr.dat is a cell, two orbitals, and the real and imaginary parts")
    entries.refuse(
        np.count_nonzero(entries.values[:, :3], axis=1) > 0, f"this hop leads to another cell, but {several_cells}"
    )
    m, n = _indices(entries, [3, 4], 1, size, "an orbital").T - 1
    if len(m) != size**2 or len(np.unique(m * size + n)) != size**2:
        raise InputError(f"{sheet.path} has {len(m)} rows, but needs one for each of the {size**2} pairs of orbitals")
    real, imaginary = entries.values[:, 5:].T / degeneracy
    noise = _WANNIER_NOISE * abs(real).max()
    entries.refuse(abs(imaginary) > noise, ONLY_REAL)
    matrix = np.zeros((size, size))
    matrix[m, n] = real
    entries.refuse(abs(real - matrix[n, m]) > noise, "this hop has no equal one back, so H is not Hermitian")
    notes = [f"imaginary parts of up to {abs(imaginary).max():.1g} in {sheet.path} are left out"]
    return Reading((matrix + matrix.T) / 2, tuple(notes) if imaginary.any() else ())


def _fcidump(sheet: Sheet) -> Reading | None:
    """A namelist, and rows `value i j k l`: (ij|kl), h_ij if k = l = 0, and a constant if all four are 0."""
    lines = sheet.lines_from(lambda line: _NAMELIST_START.match(line.text))
    if not lines:
        return None
    end = next((i + 1 for i, line in enumerate(lines) if _NAMELIST_END.search(line.text)), len(lines))
    namelist = " ".join(line.text for line in lines[:end]).upper()
    settings = dict(re.findall(r"\b(\w+)\s*=\s*([\w.+-]+)", namelist))
    if end == len(lines) or not settings.get("NORB", "").isdecimal():
        raise InputError(f"{sheet.where(lines[0])}: an FCIDUMP needs NORB, then &END or /, and then its integrals")
    for key in ("UHF", "IUHF", "TREL"):
        if settings.get(key, "0").strip(".") not in ("0", "F", "FALSE"):
            raise InputError(f"{sheet.path}: {key} gives each spin its own integrals, but both spins must agree")
    check_size(float(settings["NORB"]), f"{sheet.path}, NORB")
    size = int(settings["NORB"])

    entries = _integrals(sheet, lines[end:])
    values, indices = entries.values[:, 0], _indices(entries, [1, 2, 3, 4], 0, size, "an orbital")
    noise = _NEGLIGIBLE_INTEGRAL * abs(values).max()
    given: dict[tuple[int, ...], float] = {}
    matrix, repulsions, constant = np.zeros((size, size)), np.zeros(size), 0.0
    for place, value, row in zip(entries.places, values.tolist(), indices.tolist(), strict=True):
        row[:2] = sorted(row[:2], reverse=True)
        if abs(given.setdefault(tuple(row), value) - value) > noise:
            raise InputError(f"{place}: this integral is given twice, as {given[tuple(row)]:.15g} and as {value:.15g}")
        match row:
            case [0, 0, 0, 0]:
                constant = value
            case [_, 0, 0, 0]:
                pass  # an orbital's energy is no term of H
            case [i, j, 0, 0]:
                matrix[i - 1, j - 1] = matrix[j - 1, i - 1] = value
            case [i, *_] if row == [i] * 4:
                repulsions[i - 1] = value
            case _ if 0 in row:
                raise InputError(f"{place}: no integral of an FCIDUMP has these indices")
            case _ if abs(value) > noise:
                raise InputError(
                    f"{place}: the two-body term ({row[0]} {row[1]}|{row[2]} {row[3]}) is not supported, only (ii|ii); "
                    "a repulsion between neighbours is given with -V"
                )
    if not matrix.any():
        raise InputError(f"{sheet.path} has no one-body integrals; is it cut short?")
    notes = (f"the constant {constant:.15g} in {sheet.path} is not added to the energies",) if constant else ()
    electrons = settings.get("NELEC", "")
    return Reading(matrix, notes, repulsions, int(electrons) if re.fullmatch(r"\d{1,9}", electrons) else None)


def _integrals(sheet: Sheet, rows: list[Line]) -> Entries:
    """The rows of an FCIDUMP. Complex ones begin with `re im` or `(re,im)`, and are taken if they are real."""
    rows = [row._replace(cells=re.findall(r"[^\s(),]+", row.text)) if row.text[0] == "(" else row for row in rows]
    advice = "a row of an FCIDUMP is a value and four orbitals"
    entries = Entries.of(sheet, rows, advice)
    if entries.values.shape[1] == 6:
        entries.refuse(abs(entries.values[:, 1]) > _NEGLIGIBLE_INTEGRAL * abs(entries.values[:, 0]).max(), ONLY_REAL)
        return entries._replace(values=np.delete(entries.values, 1, axis=1))
    if entries.values.shape[1] != 5:
        raise InputError(f"{entries.places[0]}: {advice}")
    return entries


def _edge_list(sheet: Sheet, text: str) -> Reading | None:
    """NetworkX: two nodes, and a dictionary of attributes, a weight or nothing. A node may be a tuple or a name."""
    if not sheet.lines_from(lambda line: _is_edge(line.text)):
        return None
    raw_lines = text.split("\n")  # a colour such as '#ff0000' is no comment
    lines = sheet.lines_from(lambda line: _is_edge(line.text) or not line.is_heading(None))
    places = [sheet.where(line) for line in lines]
    nodes, weights = [], []
    for line, place in zip(lines, places, strict=True):
        if not (edge := _EDGE.fullmatch(raw_lines[line.number - 1].strip())):
            raise InputError(f"{place}: {shown(line.text)} is not an edge of NetworkX")
        nodes += [edge[1], edge[2]]
        weights.append(_weight(edge[3] or "", place))

    sites, notes = _numbered_nodes(nodes, str(sheet.path))
    entries = Entries(np.reshape(sites, (-1, 2)), places, str(sheet.path))
    is_bare = np.array([weight is None for weight in weights])
    if not is_bare.all():
        entries.refuse(is_bare, "this edge has no weight, but others have")
        entries = entries._replace(values=np.column_stack([entries.values, np.array(weights)]))
    return Reading(from_bonds(entries), notes)


def _is_edge(text: str) -> bool:
    """In a form that only NetworkX writes."""
    edge = _EDGE.fullmatch(text)
    return edge is not None and bool(_ATTRIBUTES.fullmatch(edge[3] or "") or edge[1][0] == edge[2][0] == "(")


def _weight(data: str, place: str) -> float | None:
    """From what follows the nodes of an edge."""
    if not data.startswith("{"):
        weight = COMMENT.split(data)[0].strip(' \t,;"')
        return number(weight, place) if weight else None
    attributes = _dictionary(data[: data.rfind("}") + 1])
    if attributes is None:
        raise InputError(f"{place}: cannot read the attributes {shown(data)}")
    weights = []
    for key, value in attributes.items():
        name = column_name(str(key))
        if HOP_NAME.fullmatch(name):
            weights.append(value)
        elif value and isinstance(value, int | float | complex) and not REMARK_NAME.fullmatch(name):
            raise InputError(f"{place}: the attribute {shown(key)} is not supported; an edge has its h_ij as 'weight'")
    if len(weights) > 1:
        raise InputError(f"{place}: more than one attribute could be h_ij; keep only 'weight'")
    if not weights:
        return None
    (weight,) = weights
    if isinstance(weight, complex) and weight.imag:
        raise InputError(f"{place}: {ONLY_REAL}")
    return number(str(weight.real if isinstance(weight, complex) else weight), place)


def _dictionary(text: str) -> dict[Any, Any] | None:
    try:
        found = ast.literal_eval(_NUMPY_SCALAR.sub("", text))
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def _numbered_nodes(nodes: list[str], where: str) -> tuple[list[float], tuple[str, ...]]:
    """Numbers stay. Tuples and names are sorted, so that the nodes (x, y) of a grid become x · width + y."""
    if all(map(is_number, nodes)):
        return [number(node, where) for node in nodes], ()
    ordered = sorted(set(nodes), key=_natural_order)
    sites = {node: float(site) for site, node in enumerate(ordered)}
    note = f"the nodes in {where} are numbered in ascending order, from {ordered[0]} as site 0 to {ordered[-1]}"
    return [sites[node] for node in nodes], (note,)


def _natural_order(node: str) -> tuple[list[str | float], str]:
    """By which C2 comes before C10."""
    parts = re.split(r"((?<!\w)-\d+|\d+)", node)
    return [float(part) if i % 2 else part for i, part in enumerate(parts)], node


def _indices(entries: Entries, columns: list[int], least: int, most: int, what: str) -> np.ndarray:
    indices = entries.values[:, columns]
    is_wrong = (indices < least) | (indices > most) | (indices % 1 != 0)
    entries.refuse(is_wrong.any(axis=1), f"{what} is a whole number from {least} to {most}")
    return indices.astype(int)
