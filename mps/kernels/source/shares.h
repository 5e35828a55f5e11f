// How the threads that work on one member share a loop, and add up what they find.
#pragma once
#include "pieces.h"

struct OneThread {
    DEVICE static int rank() { return 0; }
    DEVICE static int count() { return 1; }

    template <class V>
    DEVICE static V total(V x) {
        return x;
    }
};

#ifdef ON_A_GPU
// A thread block has its members along x, and the threads of each member along y.
struct Threads {
    DEVICE static int rank() { return threadIdx.y; }
    DEVICE static int count() { return blockDim.y; }

    // All threads get the same sum, to the last digit. It is a barrier too.
    DEVICE static double total(double x) {
        constexpr unsigned GROUPS = 16;
        const unsigned members = blockDim.x, groups = blockDim.y < GROUPS ? blockDim.y : GROUPS;
        double *terms = shared_memory + threadIdx.x, *subtotals = terms + members * blockDim.y, sum = 0;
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

// The threads of a block over a matrix. Neighbours take neighbouring columns, and if threads are left over, the rows
// are dealt out to several bands of them.
class Bands {
    static constexpr int MOST_BANDS = 8, AT_ONCE = 4;
    int width;

  public:
    int columns, count, own;

    DEVICE explicit Bands(int column_count)
        : width(smaller(column_count, Threads::count())),
          columns(column_count),
          count(smaller(Threads::count() / width, MOST_BANDS)),
          own(Threads::rank() / width) {}

    template <class Visit>
    DEVICE void for_own_columns(Visit visit) const {
        if (own >= count) return;
        ROLLED for (int j = Threads::rank() - own * width; j < columns; j += width) visit(j);
    }

    template <class Visit>
    DEVICE void for_own_elements(int rows, Visit visit) const {
        for_own_columns([&](int j) { ROLLED for (int i = own; i < rows; i += count) visit(i, j); });
    }

    // Call `visit` with each own row of a column and its element. Several are loaded at once, and so share one wait.
    template <class Visit>
    DEVICE void down(const double* column, int rows, int pitch, Visit visit) const {
        int i = own;
        ROLLED for (; i + (AT_ONCE - 1) * count < rows; i += AT_ONCE * count) {
            double elements[AT_ONCE];
            for (int r = 0; r < AT_ONCE; ++r) elements[r] = column[(i + r * count) * pitch];
            for (int r = 0; r < AT_ONCE; ++r) visit(i + r * count, elements[r]);
        }
        ROLLED for (; i < rows; i += count) visit(i, column[i * pitch]);
    }
};

// Memory for a block that works on one member: shared memory while it lasts, and then the task's workspace.
class Arena {
  public:
    // The members of a pack divide their workspaces anew, so that each has one piece of `size` elements.
    DEVICE Arena(Vector<double> workspace, Index size)
        : used(SUM_ELEMENTS_PER_THREAD * Threads::count()), slow(workspace.data + own_lane() * (size - 1)) {}

    DEVICE double* take(int size) {
        if (size <= MOST_SHARED_ELEMENTS - used) {
            used += size;
            return shared_memory + (used - size);
        }
        slow += size;
        return slow - size;
    }

  private:
    int used;
    double* slow;
};
#else
using Threads = OneThread;
#endif

// An index falls to the same thread in every such loop, so loops over one vector need no barrier between them.
// It has the type of `size`.
#define FOR_SHARE(i, size) for (decltype(+(size)) i = Threads::rank(); i < (size); i += Threads::count())
