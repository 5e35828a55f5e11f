// One symmetric eigenproblem for a whole thread block: Householder reflections, then divide and conquer.
//
// QL steps would leave a chain of n² rotations to a single thread. Here no thread does more than a few passes over a
// row for each column. All the work is in shared memory up to about 40 rows, and the reflections up to about 65.
#pragma once
#include "divide_and_conquer.h"

// Copy the upper triangle of `source` to both of `a`, scaled down. Returns the scale.
// A matrix that is not finite becomes zero, and its scale NaN.
DEVICE double scale_down(int n, Vector<double> source, double* a) {
    const Bands bands(n);
    double sum = 0;
    bands.for_own_elements(n, [&](int i, int j) {
        if (i > j) return;
        a[i * n + j] = source[i * n + j];
        sum += magnitude(a[i * n + j]);
    });
    sum = Threads::total(sum) + UNDERFLOWING_SQUARE;
    const double scale = sum + 0.0 * sum, inverse = 1.0 / scale;
    bands.for_own_elements(n, [&](int i, int j) {
        if (i <= j) a[i * n + j] = a[j * n + i] = scale == scale ? a[i * n + j] * inverse : double{};
    });
    BARRIER();
    return scale;
}

// Start vᵀ · matrix, for a matrix of m rows that lie n apart. Each band leaves a row of `parts`.
DEVICE void multiply_bands(const Bands& bands, const double* v, const double* matrix, int m, int n, double* parts) {
    bands.for_own_columns([&](int j) {
        double sum = 0;
        bands.down(matrix + j, m, n, [&](int i, double x) { sum += v[i] * x; });
        parts[bands.own * bands.columns + j] = sum;
    });
    BARRIER();
}

// Finish element j of that product.
DEVICE double add_bands(const Bands& bands, const double* parts, int j) {
    double sum = 0;
    for (int band = 0; band < bands.count; ++band) sum += parts[band * bands.columns + j];
    return sum;
}

// The arrays of the reflections. `beside[k]` joins the rows k and k + 1 of the tridiagonal matrix.
struct Reflections {
    double *parts, *beside, *strengths, *p;

    DEVICE Reflections(int n, Arena& arena)
        : parts(arena.take(larger(n, Threads::count()))),
          beside(arena.take(n)),
          strengths(arena.take(n)),
          p(arena.take(n)) {}
};

// Row k of `a` becomes the k-th reflection.
DEVICE void reflect_columns(int n, double* a, const Reflections& found) {
    double* const p = found.p;
    for (int k = 0; k + 1 < n; ++k) {
        const int m = n - k - 1;
        double *const v = a + (k * n + k + 1), *const rest = v + n;
        const double head = v[0];
        double tail = 0, overlap = 0;
        FOR_SHARE(i, m - 1) tail += v[i + 1] * v[i + 1];
        const Reflection<double> reflection(head, Threads::total(tail));
        if (Threads::rank() == 0) {
            found.beside[k] = reflection.image;
            found.strengths[k] = reflection.strength;
            v[0] = head - reflection.image;
        }
        BARRIER();
        const Bands bands(m);
        multiply_bands(bands, v, rest, m, n, found.parts);
        FOR_SHARE(j, m) {
            p[j] = reflection.strength * add_bands(bands, found.parts, j);
            overlap += p[j] * v[j];
        }
        overlap = reflection.strength * Threads::total(overlap);
        bands.for_own_columns([&](int j) {
            const double v_j = v[j], q_j = p[j] - overlap * v_j;
            bands.down(rest + j, m, n, [&](int i, double x) { rest[i * n + j] = x - v[i] * q_j - p[i] * v_j; });
        });
        BARRIER();
    }
}

// Take the columns of `vectors` from the basis of the tridiagonal matrix back to that of the matrix.
DEVICE void reflect_back(int n, const double* a, const Reflections& found, double* vectors) {
    const Bands bands(n);
    for (int k = n - 3; k >= 0; --k) {
        const int m = n - k - 1;
        const double* const v = a + (k * n + k + 1);
        double* const rest = vectors + (k + 1) * n;
        multiply_bands(bands, v, rest, m, n, found.parts);
        bands.for_own_columns([&](int j) {
            const double overlap = found.strengths[k] * add_bands(bands, found.parts, j);
            bands.down(rest + j, m, n, [&](int i, double x) { rest[i * n + j] = x - overlap * v[i]; });
        });
        BARRIER();
    }
}

// As `eigh` in eigh.h. While divide and conquer needs all the room, the reflections wait in the task's own matrix.
DEVICE void shared_eigh(const Work<double>& work) {
    const int n = static_cast<int>(work.task.rows);
    const Vector<double> matrix = work.at(work.task.out), values = work.at(work.begin()->left);
    Arena arena(work.at(work.begin()->right), eigh_workspace(n));
    const Reflections reflections(n, arena);
    Tridiagonal problem(n, reflections.beside, arena);
    const Bands bands(n);

    double *const a = problem.vectors, *const diagonal = reflections.p;
    const double scale = scale_down(n, matrix, a);
    reflect_columns(n, a, reflections);
    FOR_SHARE(i, n) diagonal[i] = a[i * n + i];
    bands.for_own_elements(n, [&](int i, int j) { matrix[i * n + j] = a[i * n + j]; });
    BARRIER();

    const double poison = 0.0 * scale + problem.solve(diagonal);
    double *const fetched = problem.mixing, *const ranks = reflections.p;
    bands.for_own_elements(n, [&](int i, int j) { fetched[i * n + j] = matrix[i * n + j]; });
    FOR_SHARE(j, n) {
        const int rank = rank_among(problem.values, j, 0, n);
        ranks[j] = static_cast<double>(rank);
        values[rank] = problem.values[j] * scale + poison;
    }
    BARRIER();
    reflect_back(n, fetched, reflections, problem.vectors);
    bands.for_own_elements(
        n, [&](int j, int i) { matrix[static_cast<int>(ranks[j]) * n + i] = problem.vectors[i * n + j] + poison; });
}
