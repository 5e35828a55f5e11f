"""Every kernel against its array version, on each instruction set that this machine has and as CUDA source."""

import ctypes
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import mps
from mps.devices.backend import namespace, to_host
from mps.devices.device import open_gpu
from mps.kernels import SPIN_CHARGE, Product, choice, cpu, fused, linalg, recorded
from mps.kernels.arrays import ArrayPacking
from mps.kernels.build import BUILT
from mps.kernels.gpu import LANES, GpuPacking
from mps.kernels.program import resolve
from mps.sweeps.update import split
from oracle import diagonalise

FOLDER = Path(os.environ.get("KERNELS_TO_TEST", BUILT))
LIBRARIES = {library.instruction_set.name: library for library in cpu.libraries(FOLDER)}
UP, DOWN = SPIN_CHARGE
SEEDS = range(6)
KERNELS = [*LIBRARIES, *(f"{name} at once" for name in list(LIBRARIES)[-1:]), "cuda"]
"""At once, a small step takes a single call."""


@pytest.fixture(params=[f"{name}-{kind}" for name in KERNELS for kind in ("lanes", "single")])
def packing_of(request, monkeypatch):
    """Makes packings of one kind, which the rest of the engine then uses as well."""
    name, kind = request.param.split("-")
    monkeypatch.setattr(choice, "suits_lanes", lambda *_: kind == "lanes")
    if name == "cuda":
        if request.config.getoption("--device") == "cpu":
            request.getfixturevalue("meter")
        xp = open_gpu().xp
        return lambda batch: GpuPacking(xp, choice.cpu_library(), batch, LANES if kind == "lanes" else 1)
    if name in LIBRARIES:
        monkeypatch.setattr(cpu, "_ELEMENTS_OF_A_SMALL_STEP", -1)
    name = name.removesuffix(" at once")
    monkeypatch.setattr(choice, "_best_library", lambda: (LIBRARIES[name], ""))
    monkeypatch.setattr(cpu, "_SCRATCH_WORTH_BLAS", -1)
    return lambda batch: cpu.CpuPacking(LIBRARIES[name], batch, in_lanes=kind == "lanes")


def random_bond(random, largest=7):
    """Some sectors are absent, some empty, and some hold one state."""
    charges = [up * UP + down * DOWN for up in range(-1, 3) for down in range(2) if random.random() < 0.8]
    return {charge: int(random.choice([0, 1, 1, *range(2, largest + 1)])) for charge in charges}


def run(packing, program, bonds, numbers, inputs):
    buffers = [packing.pack(packing.xp.asarray(values)) for values in inputs]
    return [to_host(packing.unpack(output)) for output in packing.run(program, bonds, numbers, *buffers)]


def random_inputs(random, batch, program, bonds, numbers):
    elements = resolve(program, bonds, numbers).elements
    return [random.normal(size=(batch, elements[index])) for index in program.inputs]


def check_against_arrays(packing_of, program, bonds, numbers, inputs, atol=1e-12):
    """Also that a NaN in one member changes no digit of the others."""
    batch = len(inputs[0])
    found = run(packing_of(batch), program, bonds, numbers, inputs)
    for output, expected in zip(found, run(ArrayPacking(np, batch), program, bonds, numbers, inputs), strict=True):
        assert_allclose(output, expected, atol=atol * (1 + abs(expected).max(initial=0)), rtol=0)
    spoilt = [np.where(np.arange(batch)[:, None] == batch // 2, np.nan, values) for values in inputs]
    for output, clean in zip(run(packing_of(batch), program, bonds, numbers, spoilt), found, strict=True):
        assert_array_equal(np.delete(output, batch // 2, axis=0), np.delete(clean, batch // 2, axis=0))
    return found


def batch_of(seed):
    return (1, 2, 3, 5, 9, 33)[seed]


@recorded
def products_and_copies(r):
    first, second, width = r.bond(), r.bond(), r.number()
    stack, matrix = r.tensor("input", first.at(UP), width, first), r.tensor("input", first, second)
    other, mixer = r.tensor("input", second, first), r.tensor("input", width, width)
    out = r.tensor("output", first.at(UP), width, second)
    r.sum(out, Product("xwy,yz->xwz", stack, matrix), Product("xwy,zy->xwz", stack, other, -1))
    r.sum(out, Product("vw,xwz->xvz", mixer, r.result(Product("xwy,yz->xwz", stack, matrix))), accumulate=True)
    top, middle, bottom = r.tensor("output", second + first + second.at(-DOWN), first).split(
        0, [second, first, second.at(-DOWN)]
    )
    r.copy(top, matrix.transpose(1, 0))
    r.sum(middle, Product("xwy,xwz->yz", stack, stack))
    r.sum(bottom)
    r.copy(r.tensor("output", first, width, first.at(UP)), stack.transpose(2, 1, 0))
    r.sum(r.tensor("output"), Product("i,i->", matrix.whole, matrix.whole))


@pytest.mark.parametrize("seed", SEEDS)
def test_products_and_copies(packing_of, seed):
    random, program = np.random.default_rng(seed), products_and_copies()
    sizes = [random_bond(random, 30 if seed < 2 else 7) for _ in range(2)], [(3, 2, 0, 1, 5, 2)[seed]]
    check_against_arrays(packing_of, program, *sizes, random_inputs(random, batch_of(seed), program, *sizes))


@recorded
def normalised_and_selected(r):
    size = r.bond()
    weights, scalar = r.tensor("input", size), r.tensor("input")
    r.copy(vector := r.tensor("output", size), weights)
    r.normalise(vector.whole, scalar)
    r.select(r.tensor("output", size).whole, weights.whole, scalar)


@pytest.mark.parametrize("seed", SEEDS)
def test_normalising_and_choosing_kept_states(packing_of, seed):
    random, batch = np.random.default_rng(seed), batch_of(seed)
    bond = random_bond(random) if seed != 3 else {}
    weights = 10.0 ** random.integers(-18, 1, (batch, sum(bond.values()))) * random.choice([-1e-3, 0, 1, 1, 1, 2])
    weights[:, ::3] *= random.uniform(-0.1, 1, weights[:, ::3].shape)
    cutoff = 3.3 * 10.0 ** random.integers(-16, -2, (batch, 1))
    _, kept = check_against_arrays(packing_of, normalised_and_selected(), [bond], [], [weights, cutoff], 1e-15)
    assert ((weights.clip(0) - kept).sum(axis=1, keepdims=True) <= cutoff).all()


@recorded
def eigenpairs(r):
    size = r.bond()
    values, rows = r.tensor("output", size), r.tensor("output", size, size)
    r.copy(rows, r.tensor("input", size, size))
    r.eigh(rows, values)


def awkward_matrix(random, size):
    spectrum = [
        random.normal(size=size),
        np.zeros(size),
        np.ones(size),
        random.integers(0, 2, size) + 1e-15 * random.normal(size=size),
        10.0 ** -random.uniform(0, 40, size),
    ][random.integers(5)]
    rotation = np.linalg.qr(random.normal(size=(size, size)))[0] if random.random() < 0.8 else np.eye(size)
    grading = 10.0 ** -(np.arange(size) * random.choice([0, 0, 3]))
    matrix = grading[:, None] * (rotation * spectrum @ rotation.T) * grading
    return (matrix + matrix.T) * 10.0 ** random.choice([-200, -20, 0, 0, 150])


@pytest.mark.parametrize("seed", SEEDS)
def test_eigenpairs_of_degenerate_and_badly_scaled_matrices(packing_of, seed):
    random, batch, sizes = np.random.default_rng(seed), batch_of(seed) + 1, [0, 1, 2, 3, 4, 7, 12, 31]
    blocks = [np.array([awkward_matrix(random, size) for _ in range(batch)]) for size in sizes]
    for block in blocks:
        block[0, :1, :1] = np.nan
    arguments = eigenpairs(), [dict(enumerate(sizes))], [], [np.hstack([x.reshape(batch, -1) for x in blocks])]
    (values, rows), (expected, _) = run(packing_of(batch), *arguments), run(ArrayPacking(np, batch), *arguments)
    assert np.isnan(values[0]).all()
    assert np.isnan(rows[0]).all()
    ends = np.cumsum(sizes), np.cumsum(np.square(sizes))
    for block, size, end, square_end in zip(blocks[1:], sizes[1:], ends[0][1:], ends[1][1:], strict=True):
        scale = abs(block[1:]).max(axis=(1, 2))[:, None] + 1e-280
        found, vectors = values[1:, end - size : end] / scale, rows[1:, square_end - size**2 : square_end]
        vectors = vectors.reshape(-1, size, size)
        assert_allclose(found, expected[1:, end - size : end] / scale, atol=1e-13)
        assert_allclose(vectors @ vectors.swapaxes(1, 2), np.broadcast_to(np.eye(size), vectors.shape), atol=1e-13)
        assert_allclose(vectors @ (block[1:] / scale[:, None]), found[:, :, None] * vectors, atol=1e-13)


def test_eigenvalues_at_every_size(packing_of):
    """Divide and conquer cuts each size differently."""
    random, sizes = np.random.default_rng(0), range(1, 27)
    blocks = [(x := random.normal(size=(size, size))) + x.T for size in sizes]
    inputs = [np.concatenate([block.ravel() for block in blocks])[None]]
    values, _ = run(packing_of(1), eigenpairs(), [dict(enumerate(sizes))], [], inputs)
    assert_allclose(values[0], np.concatenate([np.linalg.eigvalsh(block) for block in blocks]), atol=1e-12)


@recorded
def davidson(r, steps):
    size = r.number()
    matrix, (image, diagonal) = r.tensor("input", size, size), (r.tensor("scratch", size) for _ in range(2))
    r.copy(vector := r.tensor("scratch", size), r.tensor("input", size))
    r.copy(diagonal, matrix.diagonal(0, 1))
    report = r.tensor("output", r.constant(2))
    r.lowest(vector, image, diagonal, lambda: r.sum(image, Product("xy,y->x", matrix, vector)), steps, report)
    r.sum(r.tensor("output", size, size), Product("x,y->xy", vector, vector))  # which has no sign to choose


@pytest.mark.parametrize(
    ("seed", "size", "steps"), [(0, 40, 3), (1, 1, 3), (2, 2, 5), (3, 9, 1), (4, 25, 7), (5, 6, 8)]
)
def test_davidson_steps(packing_of, seed, size, steps):
    random, batch = np.random.default_rng(seed), batch_of(seed)
    matrices = random.normal(size=(batch, size, size)) + np.diag(np.arange(size))
    matrices, start = matrices + matrices.swapaxes(1, 2), random.normal(size=(batch, size))
    start[0] = np.linalg.eigh(matrices[0])[1][:, 0]
    report, _ = check_against_arrays(
        packing_of, davidson(steps), [], [size], [matrices.reshape(batch, -1), start], 1e-8
    )
    exact = np.linalg.eigvalsh(matrices)[:, 0]
    assert (report[:, 0] >= exact - 1e-11).all()
    assert_allclose(report[: batch if steps >= size else 1, 0], exact[: batch if steps >= size else 1], atol=1e-9)


@fused
def every_function(x, y, truth, constant):
    xp = namespace(x)
    return (
        (x + y) * (x - constant) / (2 - y) + 1 / y - (-x) ** 3 * abs(y) ** 0.3 + y**-2,
        xp.sqrt(y) + xp.exp(x) * xp.log(abs(y)) + xp.sin(x) * xp.cos(y) - xp.tan(x),
        xp.where(truth, xp.maximum(x, y), xp.minimum(x, y)) + xp.clip(x, -0.5, 0.2) * xp.sign(y),
        ((x < y) & ~truth) | (x >= 1) | (x == y) | ((y != 0) & (y <= -1) & (x > 0)) | ~xp.isfinite(x),
        constant,
    )


@pytest.mark.parametrize("shape", [(1,), (65,), (3, 43), (5, 1, 31), (2, 0), (2, 2, 2, 2)], ids=str)
def test_fused_formulas(packing_of, shape, monkeypatch):
    random, xp = np.random.default_rng(0), packing_of(1).xp
    x = random.choice([np.nan, np.inf, 0, 1, *random.normal(size=20)], (*shape[:-1], 2 * shape[-1]))
    y, truth = random.choice([0, 1, *random.normal(size=9)], shape[-1:]), random.random((*shape[:-1], 1)) < 0.5
    found = every_function(xp.asarray(x)[..., ::-2], xp.asarray(y), xp.asarray(truth), 0.25)
    monkeypatch.setenv("MPS_KERNELS", "off")
    for values, expected in zip(found, every_function(x[..., ::-2], y, truth, 0.25), strict=True):
        assert (values.shape, values.dtype) == (shape, expected.dtype)
        assert_allclose(to_host(values), expected, rtol=1e-12, atol=1e-12)


def test_a_formula_too_large_for_the_kernel_still_runs():
    @fused
    def all_alive_at_once(x):
        return sum([x + i for i in range(200)][::-1])

    assert_allclose(all_alive_at_once(np.arange(3.0)), 200 * np.arange(3) + 19900)


@pytest.mark.parametrize("name", LIBRARIES)
@pytest.mark.parametrize("seed", SEEDS)
def test_compiled_task_lists_are_those_of_the_array_version(name, seed):
    random, resolver = np.random.default_rng(seed), cpu.Resolver(LIBRARIES[name])
    channels = mps.hamiltonian(mps.Chain.split([0], (1, 0)), np.ones((1, 1, 1)), np.ones((1, 1))).layout.channels
    for program in (products_and_copies(), split(channels), davidson(3)):
        bonds = [random_bond(random) if seed else {} for _ in range(program.bond_count)]
        numbers = random.integers(0, 4, program.number_count).tolist()
        expected = resolve(program, bonds, numbers).words
        assert_array_equal(resolver(program, bonds, numbers).words[: len(expected)], expected)


@pytest.mark.parametrize("kind", [mps.Chain.paired, mps.Chain.split])
def test_a_whole_solve(packing_of, sweeps_only, kind):
    xp, random = packing_of(1).xp, np.random.default_rng(0)
    one_body, repulsion = random.normal(size=(3, 4, 4)), random.uniform(0, 4, (3, 4))
    one_body += one_body.swapaxes(1, 2)
    hamiltonian = mps.hamiltonian(kind(range(4), (2, 1)), xp.asarray(one_body), xp.asarray(repulsion))
    found = mps.ground_state(hamiltonian, settings=mps.Settings(cutoff=1e-16, tolerance=1e-8))
    exact = [diagonalise(*member, (2, 1)) for member in zip(one_body, repulsion, strict=True)]
    assert_allclose(found.energy, [state.energy for state in exact], atol=1e-10)
    assert_allclose(to_host(mps.densities(found.state)[1]), [state.double_occupation for state in exact], atol=1e-6)


def test_a_wrong_buffer_is_a_python_error(packing_of):
    packing, program = packing_of(5), eigenpairs()
    good = packing.pack(packing.xp.ones((5, 9)))
    for wrong, error, cause in (
        (good[:, :8], ValueError, "shape"),
        (good[1:], ValueError, "shape"),
        (packing.pack(packing.xp.ones((5, 18)))[:, ::2], ValueError, "strides"),
        (good[:, ::-1], ValueError, "strides"),
        (packing.xp.zeros(good.shape, np.float32), TypeError, "float64"),
        (to_host(good).tolist(), TypeError, "float64"),
    ):
        with pytest.raises(error, match=cause):
            packing.run(program, [{0: 3}], [], wrong)
    for bonds, inputs, cause in (([{0: 3}], [], "inputs"), ([], [good], "bonds"), ([{0: -3}], [good], "negative")):
        with pytest.raises(ValueError, match=cause):
            packing.run(program, bonds, [], *inputs)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda r, a, b: r.result(Product("xy,yz->xz", a, a)), "two sizes"),
        (lambda r, a, b: r.copy(r.tensor("scratch", *a.shape), b), "one shape"),
        (lambda r, a, b: r.copy(a, b.transpose(1, 0)), "inputs"),
        (lambda r, a, b: a.split(0, b.shape), "add up"),
        (lambda r, a, b: r.eigh(a, b), "square"),
    ],
)
def test_a_program_that_could_leave_its_buffers_is_refused(slip, cause):
    @recorded
    def program(r):
        rows, columns = r.bond(), r.bond()
        slip(r, r.tensor("input", rows, columns), r.tensor("input", columns, rows))

    with pytest.raises(ValueError, match=cause):
        program()


def test_writes_to_one_place_keep_their_order_and_disjoint_ones_share_a_stage(packing_of):
    @recorded
    def program(r):
        size = r.number()
        x, out = r.tensor("input", size), r.tensor("output", size + size)
        square = Product("x,x->x", x, x)
        for half in out.split(0, [size, size]):
            r.copy(half, x)
        first, second = out.split(0, [size, size])
        r.sum(first, square)  # products precede copies within a stage, so this must get a later one
        r.sum(second, square, accumulate=True)

    assert program().groups[:, 3].tolist() == [1, 2]
    assert run(packing_of(1), program(), [], [2], [np.array([[2.0, 3.0]])])[0].tolist() == [[4, 9, 6, 12]]


@pytest.mark.parametrize(("batch", "launches"), [(2, 1), (257, 3)])
def test_small_stages_share_a_cuda_launch_unless_the_card_is_full(meter, batch, launches):
    @recorded
    def program(r):
        size = r.number()
        x, one = r.tensor("input", size), r.tensor("input")
        r.copy(copied := r.tensor("scratch", size), x)
        r.normalise(r.sum(r.tensor("output", size), Product("x,x->x", copied, x)), one)

    packing = GpuPacking(open_gpu().xp, list(LIBRARIES.values())[-1], batch, 1)
    (found,) = run(packing, program(), [], [2], [np.tile([3**0.5, 2], (batch, 1)), np.ones((batch, 1))])
    assert_allclose(found, np.tile([0.6, 0.8], (batch, 1)))
    assert meter.launches == launches


def test_slabs_of_different_splits_are_taken_to_overlap():
    @recorded
    def program(r):
        a, b = r.bond(), r.bond()
        out, x = r.tensor("output", a + b, a + b), r.tensor("input", a, a + b)
        r.copy(out.split(0, [a, b])[0], x)
        r.sum(out.at(UP).split(0, [a.at(UP), b.at(UP)])[1])
        r.sum(out.split(1, [a, b])[1])
        r.sum(out.whole)

    assert program().groups[:, 3].tolist() == [1, 1, 2, 3]


@pytest.mark.parametrize("in_lanes", [False, True])
def test_only_a_small_step_runs_in_a_single_call(monkeypatch, in_lanes):
    packing, executed, execute = cpu.CpuPacking(choice.cpu_library(), 3, in_lanes), [], cpu.CpuPacking._execute
    monkeypatch.setattr(cpu.CpuPacking, "_execute", lambda *step: (executed.append(size), execute(*step)))
    for size in (4, 90):
        values, _ = run(packing, eigenpairs(), [{0: size}], [], [np.tile(np.diag(np.arange(size * 1.0)), (3, 1, 1))])
        assert_allclose(values, np.tile(np.arange(size), (3, 1)), atol=1e-13)
    assert executed == [90]


def test_threads_follow_blas_and_change_no_digit(monkeypatch):
    random, program, counts, run_on = np.random.default_rng(0), products_and_copies(), [], cpu._on_threads
    sizes = [{0: 90, UP: 70, DOWN: 40, UP + DOWN: 80}] * 2, [5]
    inputs, found = random_inputs(random, 2, program, *sizes), []
    monkeypatch.setattr(cpu, "_on_threads", lambda count, work: (counts.append(count), run_on(count, work)))
    cpu.blas_libraries()
    for limit in (1, 3):
        with threadpool_limits(limit):
            found.append(run(cpu.CpuPacking(choice.cpu_library(), 2, in_lanes=False), program, *sizes, inputs))
            assert {library.num_threads for library in cpu.blas_libraries()} == {limit}
    assert counts == [3, 3]
    for alone, shared in zip(*found, strict=True):
        assert_array_equal(alone, shared)


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_a_blas_may_have_integers_of_either_width(monkeypatch, integer):
    """Neither routine computes. dsyevd fills its integer workspace, as far as it was told that this reaches."""
    calls, number = {}, ctypes.POINTER(integer)

    def dgemm(*arguments):
        calls["dgemm"] = [ctypes.cast(arguments[i], number)[0] for i in (2, 3, 4, 7, 9, 12)]

    def dsyevd(*arguments):
        calls["dsyevd"] = [ctypes.cast(arguments[i], number)[0] for i in (2, 4, 7, 9)]
        ctypes.memset(arguments[8], 1, calls["dsyevd"][-1] * ctypes.sizeof(integer))
        ctypes.cast(arguments[10], number)[0] = 0

    @recorded
    def program(r):
        matrix = r.tensor("input", r.constant(30), r.constant(20))
        square = r.sum(r.tensor("output", r.constant(30), r.constant(30)), Product("xy,zy->xz", matrix, matrix))
        r.sum(square)
        r.eigh(square, r.tensor("output", r.constant(30)))

    routines = [ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(f) for f, count in ((dgemm, 13), (dsyevd, 11))]
    monkeypatch.setattr(cpu, "blas_routines", lambda: b"".join(map(bytes, routines)))
    monkeypatch.setattr(cpu, "_SCRATCH_WORTH_BLAS", -1)
    monkeypatch.setattr(cpu, "_ELEMENTS_OF_A_SMALL_STEP", -1)
    packing = cpu.CpuPacking(list(LIBRARIES.values())[-1], 1, in_lanes=False)
    square, _ = run(packing, program(), [], [], [np.ones((1, 600))])
    assert calls == {"dgemm": [30, 30, 20, 20, 20, 30], "dsyevd": [30, 30, 1981, 153]}
    assert not square.any()  # our own QL, after a failure, would have left eigenvectors


@pytest.mark.parametrize("order", [1, -1])
def test_eigh_of_a_large_matrix_that_is_graded_over_many_orders(packing_of, order):
    """As density matrices are. From the wrong end, QL takes a step for each row before it finds any eigenvalue."""
    random, packing = np.random.default_rng(0), packing_of(5)
    size = 50 if packing.lanes == LANES else 120  # the GPU's routine is the same in either layout
    scales = np.logspace(0, -19, size)[::order] * random.uniform(0.3, 1, (5, size))
    matrices = linalg.tridiagonal(scales, 0.3 * scales[:, 1:])
    values, _ = run(packing, linalg._eigh(), [], [size], [matrices])
    assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-14)
