// Large blocks of a single lane, handed to BLAS and LAPACK. Each function says whether it did the task.
#pragma once
#include <stdlib.h>

#include "tasks.h"

// A BLAS may take integers of 32 or of 64 bits. Ours have 64 and stay below 2³¹, so that on a little-endian processor
// either kind reads them rightly. cpu.py hands over no BLAS on any other.
struct Blas {
    void (*dgemm)(const char*, const char*, const Index*, const Index*, const Index*, const double*, const double*,
                  const Index*, const double*, const Index*, const double*, double*, const Index*);
    void (*dsyevd)(const char*, const char*, const Index*, double*, const Index*, double*, double*, const Index*,
                   Index*, const Index*, Index*);
};

constexpr Index FEWEST_MULTIPLICATIONS = 600, FEWEST_EIGENVALUES = 28;  // below these, our own loops are faster
constexpr Index LARGEST_INT = 2147483647;

// The transpose of a matrix, as Fortran reads it. No `lead` means that it cannot.
struct Fortran {
    const char* operation;
    Index lead;
};

inline Fortran transposed(const Place& place, Index rows, Index columns) {
    const Index down = rows > 1 ? place.row : columns, across = columns > 1 ? place.column : rows;
    if ((columns == 1 || across == 1) && down >= columns && down <= LARGEST_INT) return {"N", down};
    if ((rows == 1 || down == 1) && across >= rows && across <= LARGEST_INT) return {"T", across};
    return {"N", 0};
}

inline bool products(const Work<double>& work, const Blas& blas) {
    const Task& task = work.task;
    const Fortran out = transposed(task.out, task.rows, task.columns);
    if (!out.lead || *out.operation != 'N' || task.rows * task.columns == 1) return false;
    if (larger(task.rows, task.columns) > LARGEST_INT) return false;
    Index inner = 0;
    for (const Term& term : work) {
        if (!transposed(term.left, task.rows, term.inner).lead) return false;
        if (!transposed(term.right, term.inner, task.columns).lead) return false;
        if (term.inner > LARGEST_INT) return false;
        inner += term.inner;
    }
    if (task.rows * task.columns * inner <= FEWEST_MULTIPLICATIONS * (work.end() - work.begin())) return false;

    const Index rows = task.rows, columns = task.columns;
    for (Index layer = 0; layer < task.layers; ++layer) {
        double kept = task.option ? 1 : 0;
        for (const Term& term : work) {
            const Index depth = term.inner;
            const double sign = static_cast<double>(term.sign);
            const Fortran left = transposed(term.left, rows, depth), right = transposed(term.right, depth, columns);
            blas.dgemm(right.operation, left.operation, &columns, &rows, &depth, &sign, work.at(term.right, layer).data,
                       &right.lead, work.at(term.left, layer).data, &left.lead, &kept, work.at(task.out, layer).data,
                       &out.lead);
            kept = 1;
        }
    }
    return true;
}

// A failure leaves the matrix as it was, for our own QL to finish.
inline bool eigh(const Work<double>& work, const Blas& blas) {
    const Index n = work.task.rows, reals = 1 + 6 * n + 2 * n * n;
    if (n < FEWEST_EIGENVALUES || reals > LARGEST_INT) return false;
    double *matrix = work.at(work.task.out).data, *vectors = work.at(work.begin()->right).data, poison = 0;
    for (Index i = 0; i < n * n; ++i) poison += 0 * (vectors[i] = matrix[i]);

    const Index integers = 3 + 5 * n;
    double* workspace = static_cast<double*>(malloc(static_cast<size_t>(reals + integers) * sizeof(double)));
    Index failure = 1;
    if (workspace && poison == 0) {
        blas.dsyevd("V", "L", &n, vectors, &n, work.at(work.begin()->left).data, workspace, &reals,
                    reinterpret_cast<Index*>(workspace + reals), &integers, &failure);
    }
    free(workspace);
    if (failure) return false;
    for (Index i = 0; i < n * n; ++i) matrix[i] = vectors[i];
    return true;
}
