// The entry points on a GPU. A launch spreads over the packs, the tasks and shares of their rows, with no barriers.
#include "formula.h"
#include "kernels.h"

// One upload holds the buffers and, after them, the table.
template <Index KERNEL>
DEVICE void launch(const Index* upload, Index first_task) {
    const Buffer* buffers = reinterpret_cast<const Buffer*>(upload);
    const Table& table = *reinterpret_cast<const Table*>(buffers + MOST_BUFFERS);
    double* starts[MOST_BUFFERS];
    for (int b = 0; b < MOST_BUFFERS; ++b) {
        starts[b] = reinterpret_cast<double*>(buffers[b].address + blockIdx.y * buffers[b].pack_bytes) + threadIdx.x;
    }
    const Task& task = table.tasks()[first_task + blockIdx.x];
    perform(KERNEL, Work<double>{task, table.terms(), starts, threadIdx.y, blockDim.y});
}

extern "C" {

__global__ void mps_products(const Index* upload, Index first_task) { launch<PRODUCTS>(upload, first_task); }
__global__ void mps_copy(const Index* upload, Index first_task) { launch<COPY>(upload, first_task); }
__global__ void mps_normalise(const Index* upload, Index first_task) { launch<NORMALISE>(upload, first_task); }
__global__ void mps_eigh(const Index* upload, Index first_task) { launch<EIGH>(upload, first_task); }
__global__ void mps_davidson(const Index* upload, Index first_task) { launch<DAVIDSON>(upload, first_task); }
__global__ void mps_select(const Index* upload, Index first_task) { launch<SELECT>(upload, first_task); }

__global__ void mps_evaluate(const Formula* formula, Operands operands) {
    const Index first = Index{blockIdx.x} * blockDim.x + threadIdx.x;
    if (first < operands.count()) evaluate(*formula, operands, first);
}
}
