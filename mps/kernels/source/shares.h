// How the threads that work on one member share a loop, and add up what they find.
#pragma once
#include "device.h"

struct OneThread {
    DEVICE static Index rank() { return 0; }
    DEVICE static Index count() { return 1; }

    template <class V>
    DEVICE static V total(V x) {
        return x;
    }
};

#ifdef __CUDACC__
constexpr int MOST_THREADS = 256;

// A thread block has its members along x, and the threads of each member along y.
struct Threads {
    DEVICE static Index rank() { return threadIdx.y; }
    DEVICE static Index count() { return blockDim.y; }

    // All threads get the same sum, to the last digit. It is a barrier too.
    DEVICE static double total(double x) {
        constexpr unsigned GROUPS = 16;
        const unsigned members = blockDim.x, groups = blockDim.y < GROUPS ? blockDim.y : GROUPS;
        double *terms = shared_memory + threadIdx.x, *subtotals = terms + MOST_THREADS, sum = 0;
        terms[threadIdx.y * members] = x;
        BARRIER();
        if (threadIdx.y < groups) {
            for (unsigned i = threadIdx.y + groups; i < blockDim.y; i += groups) x += terms[i * members];
            subtotals[threadIdx.y * members] = x;
        }
        BARRIER();
        for (unsigned i = 0; i < groups; ++i) sum += subtotals[i * members];
        return sum;
    }
};
#else
using Threads = OneThread;
#endif

// An index falls to the same thread in every such loop, so loops over one vector need no barrier between them.
#define FOR_SHARE(i, size) for (Index i = Threads::rank(); i < (size); i += Threads::count())
