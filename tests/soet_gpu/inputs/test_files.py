"""Files with a value for each bond or site, as people and other codes write them: the clean result, or the cause."""

import contextlib
import io
import random
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from soet_gpu import InputError
from soet_gpu.inputs.hopping import hoppings
from soet_gpu.inputs.potential import potentials

MATRIX = [[0, -1, 0, 0.5], [-1, 0, -1.5, 0], [0, -1.5, 0, -1], [0.5, 0, -1, 0]]
BONDS = [[0, 1, -1], [1, 2, -1.5], [2, 3, -1], [3, 0, 0.5]]
PAIRS = [[0, 1], [0, 2], [1, 2], [2, 3], [3, 4]]
TABLE = [[0.1, -0.25], [0, 2], [1, 3]]


def text(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def numbered(rows):
    return [[i, *row] for i, row in enumerate(rows)]


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def joined(pairs):
    """The matrix with -1 for each pair."""
    size = np.max(pairs) + 1
    return [[-float([i, j] in pairs or [j, i] in pairs) for j in range(size)] for i in range(size)]


def transfers(bonds=BONDS):
    return [[a, spin, b, spin, -h, 0.0] for i, j, h in bonds for spin in (0, 1) for a, b in {(i, j), (j, i)}]


def trans_def(rows, keyword="NTransfer", missing=0):
    return f"=======\n{keyword}   {len(rows) + missing}\n=======\n===i_j_s_tijs===\n=======\n" + text(rows)


def hr_dat(matrix=MATRIX, cell=0, degeneracy=1, title=" written on  3Mar2025 at 10:15:00"):
    entries = np.ndenumerate(np.array(matrix, complex))
    rows = [[cell, 0, 0, m + 1, n + 1, f"{h.real:.6f}", f"{h.imag:.6f}"] for (n, m), h in entries]
    return f"{title}\n     {len(matrix)}\n     1\n  {degeneracy}\n" + text(rows)


def fcidump(rows=(), namelist=" &FCI NORB=  4,NELEC= 2,MS2=0,\n  ORBSYM=1,1,1,1,\n  ISYM=1,\n &END"):
    return f"{namelist}\n" + text([*rows, *([h, i + 1, j + 1, 0, 0] for i, j, h in BONDS)])


def edge_list(attributes="{{'weight': {}}}", separator=" ", nodes=range(4)):
    return text(([nodes[i], nodes[j], attributes.format(h)] for i, j, h in BONDS), separator)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Text and bytes become a file, and anything else stays as it is."""
    path = tmp_path_factory.mktemp("files") / "file.txt"

    def save(content):
        if not isinstance(content, str | bytes):
            return content
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        MATRIX,
        BONDS,
        np.array(MATRIX, complex),
        sparse.csr_array(MATRIX),
        npy(MATRIX),
        npy(BONDS),
        text(MATRIX),
        text(MATRIX, ";").replace(".", ","),
        "a ring of 4 sites\n\n" + text(MATRIX, "\t").replace("-", "−"),
        ",0,1,2,3\n" + text(numbered(MATRIX), ","),
        ",1,2,3,4\n" + text([[i + 1, *row] for i, row in enumerate(MATRIX)], ","),
        "0,1,2,3\n" + text(MATRIX, ","),
        text(BONDS).encode("utf-16"),
        "# i j h\r\n" + text(BONDS, ", ").replace("\n", "\r\n\r\n"),
        text([[i + 1, j + 1, h] for i, j, h in BONDS]),
        text(BONDS + [[j, i, h] for i, j, h in BONDS]),
        "h,i,j\n" + text([[h, i, j] for i, j, h in BONDS], ","),
        ",i,j,h\n" + text(numbered(BONDS), ","),
        "%%MatrixMarket matrix coordinate real symmetric\n4 4 4\n2 1 -1\n3 2 -1.5\n4 3 -1\n4 1 0.5",
        np.triu(MATRIX),
        text(np.tril(MATRIX)),
        text(row[: i + 1] for i, row in enumerate(MATRIX)),
        text(([""] * i + row[i:] for i, row in enumerate(MATRIX)), ","),
        *(counts + text(BONDS) for counts in ("4\n", "4 4\n", "4\n4\n", "4 4 4\n", "a ring\n4,4,\n", "4 # sites\n")),
        "4 8\n" + text(BONDS + [[j, i, h] for i, j, h in BONDS]),
        "4 4\n" + text(MATRIX),
        text([*bond, "a rung"] for bond in BONDS),
        text([*bond, "2nd of 4 bonds, the weak one; see notes"] for bond in BONDS),
        text(BONDS).replace("-1\n", "-1 the first of the four\n", 1),
        "i,j,t,note\n" + text(([*bond, note] for bond, note in zip(BONDS, ["", "3", "a, b", "x"], strict=True)), ","),
        "t i j remark\n" + text([h, i, j, "as in the paper"] for i, j, h in BONDS),
        "name;from;to;length;kind;hopping (eV)\n" + text(([f"b{i}", i, j, 1.4, "x", h] for i, j, h in BONDS), ";"),
        text(BONDS, ",").replace("-1\n", "-1,a rung;\tthe first\n", 1),
        "bond i j t\n" + text(numbered(BONDS)),
        text([f"bond{i}", i, j, h] for i, j, h in BONDS),
        text([*bond, 0] for bond in BONDS),
        "i j re im\n" + text([*bond, 0] for bond in BONDS),
        "hops from left right\n" + text(MATRIX),
        "hopping between i and j\n" + text(BONDS),
        ",a,b,c,d\n" + text(([name, *row] for name, row in zip("abcd", MATRIX, strict=True)), ","),
        text([i, f"{j}\t{h}"] for i, j, h in BONDS),
        trans_def(transfers()),
        trans_def(transfers(), "Terms").replace("\n", "\r\n\r\n"),
        trans_def(transfers([[i, j, h / 2] for i, j, h in BONDS] * 2)),
        trans_def([*transfers(), [0, 0, 0, 1, 0, 0]]),
        hr_dat(),
        hr_dat(title=""),
        hr_dat(title="4 orbitals, 2025"),
        hr_dat(2 * np.array(MATRIX), degeneracy=2),
        hr_dat(np.array(MATRIX) + 1e-6j),
        fcidump(),
        fcidump([["4.0D+00", 2, 2, 2, 2], [1e-17, 2, 2, 1, 1], [-1, 2, 1, 0, 0], [0.7, 3, 0, 0, 0], [9, 0, 0, 0, 0]]),
        fcidump(namelist="&fci\nnorb = 4,\nuhf=.false.,\n/"),
        "$FCI NORB=4 $END\n" + text([f"({h},0.0)", i + 1, j + 1, 0, 0] for i, j, h in BONDS),
        edge_list(),
        "a ring\n" + edge_list(separator=",").replace("-", "−"),
        edge_list("{{'color': '#ff0000', 'length': 2, 't': np.float64({})}}  # a bond"),
        edge_list(nodes=["(0, 0)", "(0, 1)", "(1, 0)", "(1, 1)"]),
        edge_list("{}", nodes=["(-2, 0)", "(-1, 0)", "(2, 0)", "(10, 0)"]),
        edge_list(nodes=["C1", "C2", "C10", "N"]),
    ],
)
def test_forms_of_a_hopping_matrix(saved, content):
    (found,) = hoppings(saved(content))
    assert found.numbers.values.tolist() == MATRIX


@pytest.mark.parametrize(
    "content",
    [
        PAIRS,
        text(PAIRS),
        text(np.add(PAIRS, 1), ","),
        text(PAIRS + [[j, i] for i, j in PAIRS]),
        "5 5\n" + text(PAIRS),
        "5 5\n" + text(np.add(PAIRS + [[j, i] for i, j in PAIRS], 1)),
        "5\n" + text(np.add(PAIRS, 1)),
        ",0,1\n" + text(numbered(PAIRS), ","),
        ",source,target\n" + text(numbered(PAIRS), ","),
        "i j note\n" + text([*pair, "a long leg"] for pair in PAIRS),
        "%%MatrixMarket matrix coordinate pattern symmetric\n5 5 5\n" + text(np.add(PAIRS, 1)),
        text([*pair, "{}"] for pair in PAIRS),
    ],
)
def test_pairs_of_sites_get_the_ordinary_hop(saved, content):
    assert hoppings(saved(content))[0].numbers.values.tolist() == joined(PAIRS)


@pytest.mark.parametrize(
    ("content", "matrix"),
    [
        ("0 1 -1\n1 2 -1\n3 3 0", [[0, -1, 0, 0], [-1, 0, -1, 0], [0, -1, 0, 0], [0, 0, 0, 0]]),
        ("1 1 0\n2 3 -1\n1 2 -1", joined([[0, 1], [1, 2]])),
        ("0 1 -1\n1 2 0\n2 2 5", [[0, -1, 0], [-1, 0, 0], [0, 0, 5]]),
        ("0 1 -1\n0 2 -1\n0 0 5", [[5, -1, -1], [-1, 0, 0], [-1, 0, 0]]),
        ("0 -1 -1\n0 0 0\n0 0 5", [[0, -1, -1], [-1, 0, 0], [-1, 0, 5]]),
        ("0 0 0\n1 0 0\n1 1 0", [[0, 1, 1], [1, 0, 1], [1, 1, 0]]),
        ("0,1,2\n0,-1,0\n-1,0,-1\n0,-1,0", joined([[0, 1], [1, 2]])),
        ("0 1 -1 0\n1 2 -1 0\n2 3 -1 0", joined([[0, 1], [1, 2], [2, 3]])),
        (",0,1\n0,0,1\n1,1,0", [[0, 1], [1, 0]]),
        ("0 1", joined([[0, 1]])),
        ("0 1\n1 0", [[0, 1], [1, 0]]),
        ("0 1\n0 2", joined([[0, 1], [0, 2]])),
        ("i j\n0 1\n1 2", joined([[0, 1], [1, 2]])),
        ("0 1\n1 2\n2 0", joined([[0, 1], [1, 2], [2, 0]])),
        ("0 1\n1 2\n2 3", joined([[0, 1], [1, 2], [2, 3]])),
        ("0,1\n0,2\n2,0", [[0, 2], [2, 0]]),
        ("4 3\n1 2\n2 3\n3 4", joined([[0, 1], [1, 2], [2, 3]])),
        ("4 3\n3 2\n2 1", joined([[0, 1], [1, 2], [2, 3]])),
    ],
)
def test_small_tables_that_have_the_shape_of_two_forms(saved, content, matrix):
    assert hoppings(saved(content))[0].numbers.values.tolist() == matrix


def test_on_site_terms_follow_the_sign_of_each_format(saved):
    for content in (trans_def(transfers([*BONDS, [2, 2, 0.7]])), fcidump([[0.7, 3, 3, 0, 0]])):
        assert hoppings(saved(content))[0].numbers.values.diagonal().tolist() == [0, 0, 0.7, 0]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (text([*pair, 1] for pair in PAIRS), "unusual sign"),
        (text([*BONDS[:1], [1, 2, 1], [2, 0, 1]]), "unusual sign"),
        (text(PAIRS), None),
        (text([[0, 1, -1], [1, 2, -1], [2, 0, 1], [0, 0, 9]]), None),
        (text([i, j, 1] for i, j, _ in BONDS), None),
        ("0 1\n1 2", "2 × 2 matrix"),
        ("5 5\n" + text(PAIRS), "line 1 is read as the numbers of sites and bonds"),
        ("4 4\n" + text(BONDS), None),
        (trans_def(transfers(), "Terms"), "minus its entry"),
        (hr_dat(np.array(MATRIX) + 1e-6j), "imaginary parts of up to 1e-06"),
        (fcidump([[9, 0, 0, 0, 0]]), "constant 9"),
        (fcidump([[0, 0, 0, 0, 0]]), None),
        (fcidump().replace("NELEC= 2", "NELEC=3"), "-N 3"),
        (edge_list(nodes="abcd"), "from a as site 0 to d"),
    ],
)
def test_a_note_tells_what_may_surprise(saved, content, note):
    notes = hoppings(saved(content))[0].notes([2])
    assert [note in each for each in notes] == ([True] if note else [])


def test_the_repulsions_of_an_fcidump_must_be_those_asked_for(saved):
    (uniform,) = hoppings(saved(fcidump([4, i, i, i, i] for i in range(1, 5))))
    (varying,) = hoppings(saved(fcidump([[3, 1, 1, 1, 1], [1, 3, 3, 3, 3]])))
    profiles = potentials([1, 0, 0.3333333, 0], what="U profile")
    uniform.check_repulsions([4])
    varying.check_repulsions([3], profiles)
    hoppings(BONDS)[0].check_repulsions([1, 2], profiles)
    with pytest.raises(InputError, match=r"= 4 on orbital 1, but U there is 8; give -U 4$"):
        uniform.check_repulsions([4, 8])
    with pytest.raises(InputError, match=r"orbital 2.*no --u-profile"):
        uniform.check_repulsions([4], profiles)
    with pytest.raises(InputError, match=r"= 0 on orbital 2.*as the --u-profile"):
        varying.check_repulsions([3])


def test_three_rows_are_a_matrix_or_three_bonds(saved):
    triangle = (np.eye(3) - 1).tolist()
    for content in (text(triangle), "0 1 -1\n1 2 -1\n2 0 -1", "1 2 -1\n2 3 -1\n1 3 -1"):
        assert hoppings(saved(content))[0].numbers.values.tolist() == triangle
    assert [found.name for found in hoppings([triangle, MATRIX])] == ["hopping[0]", "hopping[1]"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(np.triu(MATRIX, -1)), r"line 1: the matrix is not symmetric.*h\[0, 3\] = 0.5"),
        ("0 1 0\n2 0 1\n0 1 0", "not symmetric"),
        (text([*BONDS, [1, 0, -2]]), "line 5: the bond 1 0 is given twice, as -1 and as -2"),
        (text([*BONDS, BONDS[0]]), "line 5.*give it once"),
        ("0 1 -1\n1 2 0.5+0.5j", "line 2: the hopping is complex"),
        ("(0+0j) (0+1j)\n(0-1j) (0+0j)", "complex"),
        (np.array(MATRIX) * 1j, "complex"),
        ("0 1 -1 0.5\n1 2 -1 0.5", "no imaginary part"),
        ("0 1 -1\n1 3 -1", "no bond to site 2"),
        ("0 1 -1\n1 2.5 -1", "line 2: 2.5 is not the number of a site"),
        ("0 1 -1\n1 1e30 -1", "from 2 to 8192 sites"),
        ("0 1 -1\n1 2", "line 2: 2 numbers"),
        ("0 nan\nnan 0", "line 1.*finite"),
        ("0 1\n1 2\n2 2\n2 3", "line 3: a site is paired with itself"),
        ("0 1 -1\n1 0 -2", "line 2.*given twice"),
        ("0 1 -1\n1 2 -1\n4 4 0", "no bond to site 3"),
        ("0 1 -1\n0 2 -1\n0 0 0", "3 bonds or a triangle"),
        ("-1\n0 -1\n-1 0 -1", "line 1.*includes the diagonal"),
        ("i,j,t\n0,1,\n1,2,-1\n2,3,-1", "line 2: there is no value under t"),
        ("i,j,t\n0,1,\n1,2,", "line 2: there is no value under t"),
        ("a,b,c\n0,1,\n1,2,-1\n2,3,-1", "line 2: 2 numbers, but line 3 has 3"),
        ("0,1,-1\n1,,-1\n2,3,-1", "line 2: a cell is empty"),
        (",1,-1\n1,2,-1\n1,3,-1", "line 1: a cell is empty"),
        (",1\n1,2\n2,3\n1,3", "line 1: a cell is empty"),
        ("source,target\nn/a,1\n0,2\n1,2", "line 2: 'n/a,1' is not a row of numbers"),
        ("0,1,-1\n#REF!,2,-1\n1,2,-1", "line 2: a spreadsheet's error"),
        ("1 2\n2 3 -1\n3 4 -1\n4 1 -1", "line 1: '1 2' is neither a whole row, nor a count"),
        ("4 5\n" + text(BONDS), "line 1.*the 4 sites and 4 rows that follow"),
        ("5 6\n" + text(PAIRS[1:]), "line 1.*the 5 sites and 4 rows that follow"),
        ("4 3\n1 2\n2 3\n4 1", "line 1 could be a bond"),
        ("0 1 t1\n1 2 t2\n2 3 t1", "line 1: 't1' is not a number"),
        ("0 1 -1 rung\n1 2 weak leg\n2 3 -1 rung", "line 2: 'weak' is not a number"),
        ("0 1 -1\n1 2 -1 * t2", r"line 2: '\*' is not a number"),
        ("0 1 -1\n1 2 -1 + 0.5i", "line 2: the hopping is complex"),
        ("i j re im\n0 1 -1 0\n1 2 -1 0.5", "line 3: the hopping is complex"),
        ("i,j,t,V\n0,2,-1,0.5\n1,2,-1,0.5", "line 2: the column v is not supported"),
        (trans_def(transfers(), missing=4), "NTransfer is 20, but 16 rows follow"),
        (trans_def(transfers()[1:]), "line 6.*not Hermitian"),
        (trans_def(transfers()[2:]), "line 6: the two spins differ"),
        (trans_def([*transfers(), [1, 0, 1, 0, 0.5, 0]]), "line 22.*--spin-field"),
        (trans_def([[0, 0, 1, 1, 0.5, 0], *transfers()]), "line 6: this term flips the spin"),
        (trans_def([[0, 0, 2, 0, 0, 0.5], *transfers()]), "line 6: the hopping is complex"),
        (trans_def([[0, 2, 1, 2, 1, 0], *transfers()]), "line 6: a spin is a whole number from 0 to 1"),
        (trans_def(transfers([[1, 2, -1]])), "no term on site 0"),
        (hr_dat().replace("     1\n  1\n", "7\n1 1 1 2 1 1 1\n"), "line 3: the file has 7 cells"),
        (hr_dat(cell=1), "line 5: this hop leads to another cell"),
        (hr_dat(np.array(MATRIX) * np.exp(0.01j)), "line 6: the hopping is complex"),
        (hr_dat(np.triu(MATRIX)), "not Hermitian"),
        (hr_dat().rsplit("\n", 2)[0], "15 rows, but needs one for each of the 16 pairs"),
        (fcidump([[0.5, 2, 2, 1, 1]]), r"line 5: the two-body term \(2 2\|1 1\)"),
        (fcidump([[-2, 2, 1, 0, 0]]), "line 6: this integral is given twice"),
        (fcidump([[-1, 5, 1, 0, 0]]), "line 5: an orbital is a whole number from 0 to 4"),
        (fcidump([[-1, 0, 0, 2, 1]]), "line 5: no integral"),
        (fcidump(namelist="&FCI NORB=4,IUHF=1 /"), "IUHF gives each spin its own"),
        (fcidump(namelist="&FCI NORB=4"), "&END"),
        ("&FCI NORB=2 /\n-1 0.5 2 1 0 0", "line 2: the hopping is complex"),
        ("&FCI NORB=2 /\n4 1 1 1 1", "no one-body integrals"),
        (edge_list() + "0 2 {}", "line 5: this edge has no weight"),
        (edge_list() + "0 2 {'weight': (1+2j)}", "line 5: the hopping is complex"),
        (edge_list() + "0 2 {'weight': -1,5}", "line 5: cannot read the attributes"),
        (edge_list() + "0 2 {'weight': 1, 't': 2}", "line 5: more than one attribute"),
        (edge_list("{{'weight': {}, 'phase': 0.3}}"), "line 1: the attribute 'phase' is not supported"),
        ([[0, 1], [1]], "differ in length"),
        ([1, 2], "square matrix"),
        (3, "square matrix"),
    ],
)
def test_a_faulty_hopping_matrix_names_the_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        hoppings(saved(content))


def test_a_damaged_hopping_file_never_gives_a_traceback(saved):
    files = [trans_def(transfers()), hr_dat(), fcidump(), edge_list(), "5 5\n" + text(PAIRS), "i j t\n" + text(BONDS)]
    chance = random.Random(0)
    for content in 20 * files:
        start = chance.randrange(len(content))
        end = start + chance.choice([0, 1, 5, 30])
        inserted = "".join(chance.choices("0129 \n,-.e({'/x", k=chance.randrange(4)))
        with contextlib.suppress(InputError):
            matrix = hoppings(saved(content[:start] + inserted + content[end:]))[0].numbers.values
            assert np.array_equal(matrix, matrix.T)


@pytest.mark.parametrize(
    ("what", "heading"),
    [
        ("U profile", "site,v,U"),
        ("U profile", "site U f"),
        ("U profile", "# i n factor"),
        ("occupations", "site,v,n"),
        ("occupations", "x;N;Density"),
        ("occupations", "site\tdouble_occupation\toccupation"),
    ],
)
def test_each_quantity_finds_its_own_column(saved, what, heading):
    separator = next(each for each in ",;\t " if each in heading)
    content = f"{heading}\n" + text([[2, 7, 1.5], [0, 7, 0.5], [1, 7, 1]], separator)
    (found,) = potentials(saved(content), what=what)
    assert found.numbers.values.tolist() == [0.5, 1, 1.5]


def test_occupations_need_no_size_and_messages_speak_of_them(saved):
    batch = [[0.5, 1, 0.5], [1, 0.5, 0.5]]
    for source in (batch, npy(batch)):
        assert [row.numbers.values.tolist() for row in potentials(saved(source), what="occupations")] == batch
    with pytest.raises(InputError, match=r"the occupations in .* have 3 values, but L = 2.*name it n"):
        potentials(saved("0\n1\n1"), sizes=[(2, 1)], what="occupations")
    with pytest.raises(InputError, match="no lattice has more than 8192 sites"):
        potentials(saved(npy(np.ones(8193))), what="occupations")


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        npy(TABLE),
        text(TABLE),
        "left;right\n" + text(TABLE, ";").replace(".", ","),
        ",0,1\n" + text(numbered(TABLE), ","),
        "0,1\n" + text(TABLE, ","),
        text(np.reshape(TABLE, (6, 1))),
        "site b\n" + text(numbered(np.reshape(TABLE, (6, 1)))),
        text([x + 1, y + 1, TABLE[x][y]] for y in range(2) for x in range(3)),
        "v,y,x\n" + text(([TABLE[x][y], y, x] for y in range(2) for x in range(3)), ","),
    ],
)
def test_forms_of_a_potential_on_a_rectangle(saved, content):
    (found,) = potentials(saved(content), sizes=[(3, 2)])
    assert found.numbers.values.tolist() == np.ravel(TABLE).tolist()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(np.transpose(TABLE)), "transpose"),
        (np.transpose(TABLE), "transpose"),
        (text(MATRIX), "4 rows of 4 numbers, but the lattice needs 3 rows of 2"),
        ("1\n2\n3", "the spin field in .* has 3 values, but the 3 × 2 lattice has 6 sites"),
    ],
)
def test_a_table_of_the_wrong_shape_names_the_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        potentials(saved(content), sizes=[(3, 2)], what="spin field")


@pytest.mark.parametrize("piece", ["0\n", "0 ", ","])
def test_a_huge_potential_is_refused_before_it_is_parsed(saved, piece):
    file = saved(piece * (7_600_000 // len(piece)))
    tracemalloc.start()
    with pytest.raises(InputError, match="too many"):
        potentials(file)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50e6
