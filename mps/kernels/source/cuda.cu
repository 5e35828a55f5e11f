// The entry points on a GPU, NVIDIA's or AMD's. cut.h cuts the tasks into pieces, and a thread block does one piece for
// one pack.
#include "davidson.h"
#include "formula.h"
#include "gpu_eigh.h"
#include "gpu_products.h"

// One upload holds where the buffers are, the task list and the pieces, which start at a multiple of their size.
// A launch does `width` pieces for each pack, and `first` counts from the start of the upload.
DEVICE Piece own_piece(const Index* upload, unsigned first, unsigned width) {
    return reinterpret_cast<const Piece*>(upload)[first + blockIdx.x % width];
}

DEVICE Work<double> own_work(const Index* upload, const Piece& piece, unsigned width) {
    const Buffer* buffers = reinterpret_cast<const Buffer*>(upload);
    const TaskList& list = *reinterpret_cast<const TaskList*>(buffers + MOST_BUFFERS);
    return {list.tasks()[piece.task], list.terms(), {buffers, blockIdx.x / width}};
}

// Every kernel leaves room for 512 threads on a multiprocessor. HIP reads that second bound in another unit.
#ifdef __HIP__
#define KERNEL(threads) __global__ void __launch_bounds__(threads)
#else
#define KERNEL(threads) __global__ void __launch_bounds__(threads, 512 / threads)
#endif

extern "C" {

KERNEL(PRODUCT_THREADS) mps_products(const Index* upload, int first, int width) {
    const Piece piece = own_piece(upload, first, width);
    const Work<double> work = own_work(upload, piece, width);
    if (piece.kernel == PRODUCTS) products(piece, work);
    if (piece.kernel == COPY) copy(piece, work);
}

KERNEL(MOST_THREADS) mps_vectors(const Index* upload, int first, int width) {
    ROLLED for (int next = first;; ++next) {
        const Piece piece = own_piece(upload, next, width);
        const Work<double> work = own_work(upload, piece, width);
        if (piece.kernel == PRODUCTS || piece.kernel == COPY) small_task(piece, work);
        if (piece.kernel == NORMALISE) normalise(work);
        if (piece.kernel == DAVIDSON) davidson(work);
        if (piece.kernel == SELECT) select(work);
        if (!piece.index) return;
        BARRIER();
    }
}

KERNEL(MOST_THREADS) mps_eigh(const Index* upload, int first, int width) {
    const Work<double> work = own_work(upload, own_piece(upload, first, width), width);
    if (work.task.rows <= MOST_ROWS_FOR_ONE_THREAD) eigh(work);
    if (work.task.rows > MOST_ROWS_FOR_ONE_THREAD) shared_eigh(work);
}

__global__ void mps_evaluate(const Formula* formula, Operands operands) {
    const Index first = Index{blockIdx.x} * blockDim.x + threadIdx.x;
    if (first < operands.count()) evaluate(*formula, operands, first);
}
}
