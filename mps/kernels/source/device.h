// All that tells a CPU from a GPU. NVRTC has no standard library.
//
// A buffer has the shape (packs, elements, lanes), with one member of the batch in each lane. Kernels are plain loops
// over a type V that holds one element: of a whole pack on a CPU, and of the thread's own member on a GPU.
#pragma once

using Index = long long;

// Where a buffer starts, and the bytes from one pack to the next.
struct Buffer {
    Index address, pack_bytes;
};

#if defined(__CUDACC__) || defined(__HIP__)
#define ON_A_GPU
#define ROLLED _Pragma("unroll 1")
#define UNROLLED _Pragma("unroll")
#define DEVICE __device__ inline
#define BARRIER() __syncthreads()
extern __shared__ double shared_memory[];
constexpr int CHUNK = 1;  // elements of a formula that are evaluated together

// The lanes of a pack lie along x within one block, or along y in the grid if each member has a block to itself.
DEVICE unsigned own_lane() { return blockIdx.y * blockDim.x + threadIdx.x; }
DEVICE Index spacing() { return gridDim.y * blockDim.x; }  // from one element to the next, in units of V

template <class V>
struct Starts {
    const Buffer* buffers;
    Index pack;

    DEVICE V* operator[](Index b) const {
        return reinterpret_cast<V*>(buffers[b].address + pack * buffers[b].pack_bytes) + own_lane();
    }
};

DEVICE double root(double x) { return sqrt(x); }
DEVICE double not_a_number() { return nan(""); }
#else
#include <math.h>
#define DEVICE inline
#define BARRIER()
constexpr int CHUNK = 64;
constexpr Index spacing() { return 1; }

template <class V>
using Starts = V* const*;

DEVICE double root(double x) { return __builtin_sqrt(x); }
DEVICE double not_a_number() { return __builtin_nan(""); }

using Pack = double __attribute__((vector_size(LANES * sizeof(double))));
using PackMask = decltype(Pack{} < Pack{});

DEVICE Pack root(Pack x) {
    for (int i = 0; i < LANES; ++i) x[i] = root(x[i]);
    return x;
}

DEVICE bool any_lane(PackMask mask) {
#if defined(__AVX__) && LANES == 4
    return __builtin_ia32_movmskpd256(reinterpret_cast<Pack>(mask));
#else
    Index found = 0;
    for (int i = 0; i < LANES; ++i) found |= mask[i];
    return found;
#endif
}
#endif

DEVICE bool any_lane(bool mask) { return mask; }

template <class V>
constexpr int LANES_OF = sizeof(V) / sizeof(double);

template <class V>
DEVICE double& lane(V& x, int i) {
    return reinterpret_cast<double*>(&x)[i];
}

template <class V>
DEVICE V splat(double x) {
    return x - V{};
}

// The other argument wins over a NaN in `x`.
template <class V>
DEVICE V larger(V x, V other) {
    return x > other ? x : other;
}

template <class V>
DEVICE V smaller(V x, V other) {
    return x < other ? x : other;
}

template <class V>
DEVICE V magnitude(V x) {
    return larger(x, -x);
}
