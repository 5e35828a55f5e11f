// The entry points on a GPU. launches.py cuts the tasks into pieces, and a thread block does one piece for one pack.
#include "davidson.h"
#include "formula.h"
#include "gpu_eigh.h"
#include "gpu_products.h"

DEVICE void perform(const Piece& piece, const Work<double>& work) {
    if (piece.kernel == PRODUCTS) products(piece, work);
    if (piece.kernel == COPY) copy(piece, work);
    if (piece.kernel == NORMALISE) normalise(work);
    if (piece.kernel == EIGH) shared_eigh(work);
    if (piece.kernel == DAVIDSON) davidson(work);
    if (piece.kernel == SELECT) select(work);
}

extern "C" {

// One upload holds the buffers, the table and the pieces. Each pack has `width` blocks. If that is one, the pieces are
// done in their order, and so may belong to several stages.
__global__ void __launch_bounds__(MOST_THREADS, 2) mps_run(const Index* upload, Index first, Index end, Index width) {
    const Buffer* buffers = reinterpret_cast<const Buffer*>(upload);
    const Table& table = *reinterpret_cast<const Table*>(buffers + MOST_BUFFERS);
    const Piece* pieces = reinterpret_cast<const Piece*>(&table.length + table.length);
    const Starts<double> starts{buffers, blockIdx.x / width};
    for (Index p = first + blockIdx.x % width; p < end; p += width) {
        perform(pieces[p], Work<double>{table.tasks()[pieces[p].task], table.terms(), starts});
        if (p + width < end) BARRIER();
    }
}

__global__ void mps_evaluate(const Formula* formula, Operands operands) {
    const Index first = Index{blockIdx.x} * blockDim.x + threadIdx.x;
    if (first < operands.count()) evaluate(*formula, operands, first);
}
}
