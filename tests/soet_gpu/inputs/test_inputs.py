"""Files and flags as people write them: the clean result, or a message that names the cause."""

import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import soet_gpu
from soet_gpu import InputError
from soet_gpu.inputs.campaign_file import request
from soet_gpu.inputs.grid import expand
from soet_gpu.inputs.potential import potentials
from soet_gpu.inputs.values import numbers, seconds
from soet_gpu.schema import limits
from soet_gpu.schema.commands import RUN

VALUES = [0.1, -0.25, 0.0, 2.0]
CLEAN = "0.1\n-0.25\n0\n2\n"
fuzz = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def as_potential(source):
    (found,) = potentials(source)
    return found.numbers


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    def write(content, name="v.txt"):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    folder = tmp_path_factory.mktemp("données à part")
    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "0.1 -0.25 0 2",
        "0.1, -0.25, 0, 2,\n",
        "0.1\t-0.25\t0\t2",
        "[0.1, -0.25, 0, 2]",
        "0,1;-0,25;0;2",
        "# a trap\n\n0.1  # first\n-0.25\n\n0\n2 ! last\n\n",
        "Numbers for 4 sites\nsite,v\n0,0.1\n1,-0.25\n2,0\n3,2\n,\n",
        "4 sites\n-----\n1 0.1\n2 -0.25\n3 0\n4 2",
        "sep=;\ni;v\n1;0,1\n2;-0,25\n3;0\n4;2",
        '"i","v"\n"0","0,1"\n"1","-0,25"\n"2","0"\n"3","2"',
        ",v\n0,0.1\n1,-0.25\n2,0\n3,2",
        "0,1,2,3\n0.1,-0.25,0,2",
        "1.0D-01\n-2.5d-1\n0.0E+00\n+2.",
        "0.1\n−0.25\n\xa00\n2",
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("# énergie\n" + CLEAN).encode("latin-1"),
        ",0\n0,0.1\n1,-0.25\n2,0.0\n3,2.0",
        "\t0\n0\t0.1\n1\t-0.25\n2\t0.0\n3\t2.0",
        ",0,1,2,3\n0,0.1,-0.25,0,2",
        ",0,1\n0,-1.5,0.1\n1,-0.5,-0.25\n2,0.5,0\n3,1.5,2",
        ",site,v\n0,1,0.1\n1,2,-0.25\n2,3,0\n3,4,2",
        '"","x"\n"1",0.1\n"2",-0.25\n"3",0\n"4",2',
        '"site" "v"\n"1" 0 0.1\n"2" 1 -0.25\n"3" 2 0\n"4" 3 2',
        '"","V1","V2","V3","V4"\n"1",0.1,-0.25,0,2',
        '"";"pot"\n"1";0,1\n"2";-0,25\n"3";0\n"4";2',
        "v,site\n2,3\n0.1,0\n-0.25,1\n0,2",
        "name,n,V (eV),note\na,1,0.1,edge\nb,1,-0.25\nc,1,0,\nd,1,2,edge",
        "site index,on-site potential\n0,0.1\n1,-0.25\n2,0\n3,2",
        "# n x v\n7 0.0 0.1\n7 0.5 -0.25\n7 1.0 0\n7 1.5 2",
        "x [nm]  V [eV]\n0.0 0.1\n0.333 -0.25\n0.667 0\n1.0 2",
        "Numbers values\n0 0.1\n1 -0.25\n2 0\n3 2",
        "x,y\n-3,0.1\n-1,-0.25\n1,0\n3,2",
        "-1.5 0.1\n-0.5 -0.25\n0.5 0\n1.5 2",
        "v,0.1,-0.25,0,2",
        "my trap 0.1 -0.25 0 2",
        "L = 4\nv = [0.1, -0.25, 0, 2]",
        "L = 4, U = 8\n" + CLEAN,
        "site,0,1,2,3\n0.1,-0.25,0,2",
        "n,1,1,1,1\nv,0.1,-0.25,0,2\nsite,1,2,3,4",
        npy(VALUES),
        npy(np.c_[range(4), VALUES]),
    ],
)
def test_forms_of_a_potential(file, content):
    assert as_potential(file(content)).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,1\n-0,25\n0,0\n2,0", "line 1.*decimal commas"),
        ("0,1\n-0,25\n0\n2", "line 3"),
        ("0.1\nzero\n0\n2", "line 2: 'zero' is not a number"),
        ("0.1x\n0\n0\n2", "line 1"),
        ("nan\n0\n0\n2", "line 1.*finite"),
        ("0 0.1\n2 0.2\n3 0.3", "line 2.*count the sites"),
        ("0.1,,0,2", "line 1"),
        ("0,0\n1,0\n2,0\n3,0", "line 1.*decimal comma"),
        ("site,v\n0,\n1,\n2,", "line 2.*no value"),
        ("site,v\n0,N/A\n1,0.5\n2,1", "line 2: 'N/A'"),
        ("1 2 3\n4 5 6\n7 8 9", "3 columns"),
        ("v,1,2,3\n4,5,6", "line 1.*labelled row"),
        ("v 0 1 2\n4 5 6", "line 1.*labelled row"),
        ("up 1 5 3\ndown 4 5 6", "line 1.*labelled row"),
        ("0.1 0.2 0.3 eV\n4 5 6", "line 1.*'eV'"),
        ("-1,5\n0,5\n1,5", "decimal commas"),
        ("0.0 0\n0.5 1\n1.0 2", "name the columns"),
        ("site,v\n0,1\n1,1\n3,1\n4,1", "line 4.*missing or repeated"),
        ("v,potential\n0,1\n1,1", "both v and potential"),
        ("# nothing\n", "no numbers"),
        (b"\x89HDF\r\n\x1a\n\0\x01\x02\x03\x04", "not a text file"),
        (npy([1j, 2]), "real numbers"),
        (npy(VALUES)[:-5], "not a readable .npy"),
        pytest.param(b"0\n" * (limits.LARGEST_FILE // 2 + 1), "larger than the limit", id="too large"),
    ],
)
def test_an_ambiguous_potential_names_the_cause(file, content, cause):
    with pytest.raises(InputError, match=cause):
        as_potential(file(content))


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"L = 8\nU = {U}\nmax_bond = 99\ndfa = 'ibalda'\nM = 2"
            for U in ("4.0", "[4]", '"4"', '"4:4:1"', '["4", 4]')
        ),
        "l = 8.0\nu = 4\nMAX-BOND = 99\nDFA = 'iBALDA(2)'",
        "max_bond = 99\nM = 2\n[[Grid]]\nL = 8\nU = 4\n[[Grid]]\nL = 8\nU = 4\nN = 8",
        "# é\r\nL = 8\r\nU\xa0= 4\r\nmax_bond = 99\r\nM = 2\r\n".encode("latin-1"),
        *("L = 8\nU = 4\nmax_bond = 99\nM = 2".encode(encoding) for encoding in ("utf-8-sig", "utf-16")),
    ],
)
def test_forms_of_a_campaign(file, content):
    clean = expand("run", [{"L": 8, "U": 4, "M": 2, "max_bond": 99}])
    assert list(request(RUN, file(content, "c.toml"), {}).grid.points) == list(clean.points)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("L = 8\nU = 4\nfiling = 1", "line 3.*did you mean 'filling'"),
        ("L = 8\n[[grid]]\nU = 4\nboundry = 'open'", "line 4.*did you mean 'boundary'"),
        ("L = 8\nU = 4\nu = 5", "line 3.*set twice"),
        ("L = 8\nU = 0:10", "line 2"),
        ("L = 8\nU = true", "U: expected numbers"),
        ("L = 8\nU = 4\ndfa = '2l-blada'", "did you mean '2l-balda'"),
        ("L = 8\nU = 4\ngrid = 3", "grid"),
        ("L = 8\nU = 4\n[[grid]]\n[[grid]]\nN = 5", "N must be even"),
    ],
)
def test_a_faulty_campaign_names_the_cause(file, content, cause):
    with pytest.raises(InputError, match=cause):
        request(RUN, file(content, "c.toml"), {})


def test_flags_override_tables_which_override_the_top_and_paths_follow_the_file(file):
    file(CLEAN, "trap é.txt")
    path = file(
        "L = 4\nU = 1\nN = 2\npotential = 'trap é.txt'\noutput = 'out'\n[[grid]]\nU = 2\n[[grid]]\nt = 3", "c.toml"
    )
    asked = request(RUN, path, {"filling": "1", "U": None})
    assert [(point.N, point.U, point.t) for point in asked.grid.points] == [(4, 2, 1), (4, 1, 3)]
    assert asked.grid.points[0].potential.values.tolist() == VALUES
    assert asked.output == path.parent / "out"


def test_ranges_are_inclusive_and_exact():
    assert numbers("U", "0:1:0.1")[3::7] == [0.3, 1.0]
    assert numbers("U", "4:2:-1, 3, 1/2, 7:8") == [4, 3, 2, 0.5, 7, 8]
    assert [seconds("limit", text) for text in ("90", "1.5m", "2h", "1-00:01:05")] == [90, 90, 7200, 86465]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run -L 8 -U 4 -N 5", "N must be even"),
        ("run -L 32 -U 4 --filling 0.7,1", "N = 22 (filling 0.6875) and N = 24"),
        ("run -L 7 -U 4", "N = 6"),
        ("run -L 8 -U -1", "U must not be negative"),
        ("run -L 8 -U 4 -t 0", "t must be positive"),
        ("run -L 8 -U nan", "not a finite number"),
        ("run -L 8 -U 1e999", "not a finite number"),
        ("run -L 8 -U 4 -M 9", "M = 9 is more than L = 8"),
        ("run -L 8 -U 4 -M 2 --dfa 2l-balda", "only for M = 1"),
        ("run -L 8 -U 4 -N 18", "more than twice the 8 sites"),
        ("run -L 8 -U 4 -N 8 --filling 1", "not both"),
        ("run -L 8 -U 0:4:0", "zero step"),
        ("run -L 8 -U 4:0:1", "empty"),
        ("run -L 8.5 -U 4", "whole number"),
        ("run -L 1000000000 -U 4", "outside the limits"),
        ("run -L 8 -U 0:1:1e-12", "limit of 20,000,000"),
        ("run -L 2:4000:2 -U 0:10:0.001", "limit of 20,000,000"),
        ("run -L 8 -U 4 --tol 0", "tol"),
        ("run -L 8 -U 4 --potential absent.txt", "cannot read absent.txt"),
        ("run -L inf -U 4", "bethe"),
        ("run -U 4", "L is required"),
        ("run -L 8 -U 4 --time-limit soon", "duration"),
        ("run -L 8 -U 4 --device tpu", "unknown device"),
        ("run -L 8 -U 4 --filing 1", "--filling"),
        ("hubbard -L 8 -U 4 --method bethe --boundary open", "closed-shell ring"),
        ("hubbard -L 40 -U 4 --method ed", "too large for exact diagonalisation"),
        ("hubbard -L 4000 -U 4 --method dmrg --max-bond 30000", "GB for one point"),
        ("functional balda -U 1 -n 2.5", "outside the limits"),
        ("status absent", "does not exist"),
        ("paper -o out --figure 10", "outside the limits"),
    ],
)
def test_bad_values_get_one_message_and_status_2(soet, words, cause):
    outcome = soet(words)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert cause in outcome.err


def test_combinations_that_do_not_exist_are_left_out_with_one_note(soet):
    outcome = soet("run -L 4,6 -N 4,10 -U 4 -M 1,2 --dfa ibalda,2l-balda --dry-run --json")
    assert sum(row["points"] for row in outcome.rows) == 9
    assert outcome.err.count("left out 7 combinations") == 1


def test_the_python_interface_refuses_in_the_same_way():
    with pytest.raises(InputError, match="4 values, but L = 8"):
        soet_gpu.solve(L=8, U=4, potential=VALUES)
    with pytest.raises(InputError, match="use sweep"):
        soet_gpu.solve(L=8, U=[1, 2])
    with pytest.warns(UserWarning, match="left out 1"):
        assert len(soet_gpu.sweep(L=2, N=[2, 6], U=np.float32(4))) == 1


def scraps(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=12).map("".join)


NUMERIC = ("0", "1", "8", "0.5", "-", "e", "D", "400", "nan", "inf", ",", ":", "/", " ", ".")


@fuzz
@given(scraps(*NUMERIC))
def test_fuzzed_ranges(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(numbers("U", text)).all()


@fuzz
@given(
    scraps(*NUMERIC, "\n", "\n", ";", "\t", '"', "#", "v").map(lambda text: text.encode(errors="replace")) | st.binary()
)
def test_fuzzed_potentials(file, content):
    with contextlib.suppress(InputError):
        assert np.isfinite(as_potential(file(content)).values).all()


TOML_VALUES = st.sampled_from(
    [
        "4",
        "0",
        "-1",
        "1e400",
        "nan",
        "true",
        "[]",
        "[[2]]",
        "{a=1}",
        "2020-01-01",
        '""',
        '"2:8:2"',
        '"inf"',
        '"ibalda(0)"',
        "9" * 400,
    ]
) | scraps(*NUMERIC).map(lambda text: f'"{text}"')


@fuzz
@given(
    st.dictionaries(st.sampled_from([*RUN.keywords, "grid", "output", "device"]), TOML_VALUES, max_size=3),
    st.binary(max_size=1),
)
def test_fuzzed_campaigns(file, entries, tail):
    text = "".join(f"{key} = {value}\n" for key, value in ({"L": "8", "U": "4"} | entries).items())
    with contextlib.suppress(InputError):
        points = request(RUN, file(text.encode(errors="replace") + tail, "c.toml"), {}).grid.points
        assert points
        assert all(point.N % 2 == 0 and point.U >= 0 for point in points)
