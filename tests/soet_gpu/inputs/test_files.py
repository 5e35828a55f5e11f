"""Hopping files and tables for rectangles as people write them: the clean result, or a message with the cause."""

import io
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from soet_gpu import InputError
from soet_gpu.inputs.hopping import hoppings
from soet_gpu.inputs.potential import potentials

MATRIX = [[0, -1, 0, 0.5], [-1, 0, -1.5, 0], [0, -1.5, 0, -1], [0.5, 0, -1, 0]]
BONDS = [[0, 1, -1], [1, 2, -1.5], [2, 3, -1], [3, 0, 0.5]]
TABLE = [[0.1, -0.25], [0, 2], [1, 3]]


def text(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def numbered(rows):
    return [[i, *row] for i, row in enumerate(rows)]


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.fixture
def saved(tmp_path):
    """Text and bytes become a file, and anything else stays as it is."""

    def save(content):
        if not isinstance(content, str | bytes):
            return content
        (tmp_path / "file.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file.txt"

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
    ],
)
def test_forms_of_a_hopping_matrix(saved, content):
    (found,) = hoppings(saved(content))
    assert found.numbers.values.tolist() == MATRIX


def test_three_rows_are_a_matrix_or_three_bonds(saved):
    triangle = (np.eye(3) - 1).tolist()
    for content in (text(triangle), "0 1 -1\n1 2 -1\n2 0 -1", "1 2 -1\n2 3 -1\n1 3 -1"):
        assert hoppings(saved(content))[0].numbers.values.tolist() == triangle
    assert [found.name for found in hoppings([triangle, MATRIX])] == ["hopping[0]", "hopping[1]"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(np.triu(MATRIX)), r"line 2: the matrix is not symmetric.*h\[1, 2\] = -1.5"),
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
        ("0 1\n1 2\n2 3\n3 4\n4 0", "5 rows of 2 numbers"),
        ([[0, 1], [1]], "differ in length"),
        ([1, 2], "square matrix"),
        (3, "square matrix"),
    ],
)
def test_a_faulty_hopping_matrix_names_the_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        hoppings(saved(content))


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
