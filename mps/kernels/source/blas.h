// Large blocks of a single lane, handed to BLAS and LAPACK. Each function says whether it did the task.
#pragma once
#include <stdlib.h>

#include "table.h"

struct Blas {
    void (*dgemm)(const char*, const char*, const int*, const int*, const int*, const double*, const double*,
                  const int*, const double*, const int*, const double*, double*, const int*);
    void (*dsyevd)(const char*, const char*, const int*, double*, const int*, double*, double*, const int*, int*,
                   const int*, int*);
};

constexpr Index FEWEST_MULTIPLICATIONS = 600, FEWEST_EIGENVALUES = 28;  // below these, our own loops are faster
constexpr Index LARGEST_INT = 2147483647;

// The transpose of a matrix, as Fortran reads it. No `lead` means that it cannot.
struct Fortran {
    const char* operation;
    int lead;
};

inline Fortran transposed(const Place& place, Index rows, Index columns) {
    const Index down = rows > 1 ? place.row : columns, across = columns > 1 ? place.column : rows;
    if ((columns == 1 || across == 1) && down >= columns) return {"N", static_cast<int>(down)};
    if ((rows == 1 || down == 1) && across >= rows) return {"T", static_cast<int>(across)};
    return {"N", 0};
}

inline bool products(const Work<double>& work, const Blas& blas) {
    const Task& task = work.task;
    const Fortran out = transposed(task.out, task.rows, task.columns);
    if (!out.lead || *out.operation != 'N' || task.rows * task.columns == 1) return false;
    Index inner = 0;
    for (const Term& term : work) {
        if (!transposed(term.left, task.rows, term.inner).lead) return false;
        if (!transposed(term.right, term.inner, task.columns).lead) return false;
        inner += term.inner;
    }
    if (task.rows * task.columns * inner <= FEWEST_MULTIPLICATIONS * (work.end() - work.begin())) return false;

    const int rows = static_cast<int>(task.rows), columns = static_cast<int>(task.columns);
    for (Index layer = 0; layer < task.layers; ++layer) {
        double kept = task.option ? 1 : 0;
        for (const Term& term : work) {
            const int depth = static_cast<int>(term.inner);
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

    const int size = static_cast<int>(n), real_count = static_cast<int>(reals), integer_count = 3 + 5 * size;
    double* workspace = static_cast<double*>(malloc(static_cast<size_t>(reals + integer_count) * sizeof(double)));
    int failure = 1;
    if (workspace && poison == 0) {
        blas.dsyevd("V", "L", &size, vectors, &size, work.at(work.begin()->left).data, workspace, &real_count,
                    reinterpret_cast<int*>(workspace + reals), &integer_count, &failure);
    }
    free(workspace);
    if (failure) return false;
    for (Index i = 0; i < n * n; ++i) matrix[i] = vectors[i];
    return true;
}
