"""Each fault that a GPU kernel can have is put in, and the stand-in must show it."""

import re

import numpy as np
import pytest

from mps.kernels import build, gpu, self_test
from mps.kernels.program import Kernel

SOURCE = """
extern __shared__ double shared_memory[];
extern "C" {
__global__ void reverse(double* x) {
    shared_memory[threadIdx.x] = x[threadIdx.x];
    __syncthreads();
    x[threadIdx.x] = shared_memory[blockDim.x - 1 - threadIdx.x];
}
__global__ void racing_threads(double* x) { x[0] = threadIdx.x; }
__global__ void racing_blocks(double* x) { x[0] = blockIdx.x; }
__global__ void divergent(double* x) { if (threadIdx.x) __syncthreads(); }
__global__ void __launch_bounds__(64) doubled(double* x) { x[threadIdx.x] *= 2.0; }
}
"""
BARRIERS = [
    f"{path.name}:{number}"
    for path in sorted(build.SOURCE.iterdir())
    for number, line in enumerate(path.read_text().splitlines(), 1)
    if re.search(r"BARRIER\(\);", line)
]


@pytest.fixture
def cupy(meter):
    import cupy

    return cupy


@pytest.fixture
def kernel(cupy):
    return cupy.RawModule(code=SOURCE, options=("-std=c++17",)).get_function


def test_threads_meet_at_a_barrier_and_count_their_arithmetic(cupy, kernel, meter):
    x = cupy.asarray(np.arange(5.0))
    kernel("reverse")((1,), (5,), (x,), shared_mem=40)
    kernel("doubled")((1,), (5,), (x,))
    assert x.get().tolist() == [8, 6, 4, 2, 0]
    assert (meter.kernel_flops, meter.longest_thread_flops) == (5, 1)


@pytest.mark.parametrize(("name", "grid", "block"), [("racing_threads", 1, 8), ("racing_blocks", 8, 1)])
def test_a_race_gives_different_results_from_launch_to_launch(cupy, kernel, name, grid, block):
    x, found = cupy.zeros(1), set()
    for _ in range(3):
        kernel(name)((grid,), (block,), (x,))
        found.add(float(x[0]))
    assert len(found) > 1


def test_faults_within_a_kernel_are_named(cupy, kernel, meter):
    for name, x, shared_bytes, cause in (
        ("divergent", cupy.zeros(4), 0, "part at a barrier"),
        ("reverse", cupy.zeros(4), 24, "beyond the block's shared memory"),
        ("doubled", cupy.empty(4), 0, "never written"),
    ):
        with pytest.raises(RuntimeError, match=cause):
            kernel(name)((1,), (4,), (x,), shared_mem=shared_bytes)
    meter.omitted_barrier = "cuda.cu:6"
    with pytest.raises(RuntimeError, match="never written"):
        kernel("reverse")((1,), (4,), (cupy.zeros(4),), shared_mem=32)


@pytest.mark.parametrize(
    ("name", "grid", "block", "shared_bytes"),
    [
        ("reverse", (1, 65536), (1,), 8),
        ("reverse", (2**31,), (1,), 8),
        ("reverse", (0,), (1,), 8),
        ("reverse", (1,), (33, 32), 8),
        ("reverse", (1,), (1, 1, 65), 8),
        ("reverse", (1,), (1,), 48 * 1024 + 8),
        ("doubled", (1,), (65,), 0),
    ],
)
def test_a_launch_beyond_the_limits_of_cuda_is_refused(cupy, kernel, name, grid, block, shared_bytes):
    with pytest.raises(RuntimeError, match="INVALID_VALUE"):
        kernel(name)(grid, block, (cupy.zeros(65),), shared_mem=shared_bytes)


def test_the_arguments_of_a_launch_are_checked(cupy, kernel):
    for wrong in ((), (0,), (np.int64(0),), (np.zeros(4),), (cupy.zeros(4), np.int64(0))):
        with pytest.raises(TypeError):
            kernel("doubled")((1,), (4,), wrong)


def passes_the_self_test(cupy):
    try:
        return all(error < 1e-10 for error in self_test.kernel_errors(cupy).values())
    except RuntimeError:
        return False


@pytest.mark.parametrize("barrier", BARRIERS)
def test_no_barrier_of_our_kernels_can_be_left_out_unnoticed(cupy, meter, barrier):
    meter.omitted_barrier = barrier
    assert not all(passes_the_self_test(cupy) for meter.order in cupy._raw.ORDERS)


def test_the_self_test_reaches_every_kernel_and_mapping_and_passes_in_any_order(cupy, meter, monkeypatch):
    seen, cut = [], gpu.Cutter.__call__

    def watched(*arguments):
        step = cut(*arguments)
        seen.append(step.pieces.copy())
        return step

    monkeypatch.setattr(gpu.Cutter, "__call__", watched)
    assert all(passes_the_self_test(cupy) for meter.order in cupy._raw.ORDERS)
    _, kernels, mappings, _ = np.concatenate(seen).T
    assert (set(kernels), set(mappings)) == (set(Kernel), set(gpu.Mapping))
