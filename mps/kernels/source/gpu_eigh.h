// One symmetric eigenproblem for a whole thread block: Householder reflections, then divide and conquer.
//
// QL steps would leave a chain of n² rotations to a single thread. Here no thread does more than a few passes over a
// row for each column. The barriers depend only on n, so the members of a block pass them together.
#pragma once
#include "divide_and_conquer.h"

constexpr Index MOST_ROWS_FOR_ONE_THREAD = 8;

// Fill the lower triangle from the upper one, and scale the matrix down. Returns the scale.
// A matrix that is not finite becomes zero, and its scale NaN.
DEVICE double scale_down(Index n, Vector<double> a) {
    double sum = 0;
    FOR_SHARE(e, n * n) sum += e / n <= e % n ? magnitude(a[e]) : double{};
    sum = Threads::total(sum) + UNDERFLOWING_SQUARE;
    const double scale = sum + 0.0 * sum;
    FOR_SHARE(e, n * n) {
        if (e / n <= e % n) a[e] = a[e % n * n + e / n] = scale == scale ? a[e] / scale : double{};
    }
    BARRIER();
    return scale;
}

// Row k of `a` becomes the k-th reflection, and `beside[k]` joins the rows k and k + 1 of the tridiagonal matrix.
DEVICE void reflect_columns(Index n, Vector<double> a, Vector<double> beside, Vector<double> strengths,
                            Vector<double> p) {
    for (Index k = 0; k + 1 < n; ++k) {
        const Index m = n - k - 1;
        const Vector<double> v = a + (k * n + k + 1), rest = v + n;
        const double head = v[0];
        const Reflection<double> reflection(head, dot<Threads>(v + 1, v + 1, m - 1));
        if (Threads::rank() == 0) {
            beside[k] = reflection.image;
            strengths[k] = reflection.strength;
            v[0] = head - reflection.image;
        }
        BARRIER();
        FOR_SHARE(j, m) {
            double sum = 0;
            for (Index i = 0; i < m; ++i) sum += rest[i * n + j] * v[i];
            p[j] = reflection.strength * sum;
        }
        const double overlap = reflection.strength * dot<Threads>(p, v, m);
        FOR_SHARE(j, m) {
            const double v_j = v[j], q_j = p[j] - overlap * v_j;
            for (Index i = 0; i < m; ++i) rest[i * n + j] -= v[i] * q_j + p[i] * v_j;
        }
        BARRIER();
    }
}

// Take one column of `vectors` from the basis of the tridiagonal matrix back to that of `a`.
DEVICE void reflect_back(Index n, Vector<double> a, Vector<double> strengths, Vector<double> column) {
    for (Index k = n - 3; k >= 0; --k) {
        double overlap = 0;
        for (Index i = k + 1; i < n; ++i) overlap += a[k * n + i] * column[i * n];
        overlap *= strengths[k];
        for (Index i = k + 1; i < n; ++i) column[i * n] -= overlap * a[k * n + i];
    }
}

// As `eigh` in eigh.h. The workspace has n (3 n + 12) elements.
DEVICE void shared_eigh(const Work<double>& work) {
    const Index n = work.task.rows;
    if (n <= MOST_ROWS_FOR_ONE_THREAD) {
        if (Threads::rank() == 0) eigh(work);
        return;
    }
    const Vector<double> a = work.at(work.task.out), values = work.at(work.begin()->left);
    const Vector<double> beside = work.at(work.begin()->right), strengths = beside + n;
    const double scale = scale_down(n, a);
    reflect_columns(n, a, beside, strengths, values);

    Tridiagonal problem(n, beside, strengths + n);
    const double poison = 0.0 * scale + problem.solve(a, n + 1);
    FOR_SHARE(j, n) reflect_back(n, a, strengths, problem.vectors + j);
    BARRIER();
    FOR_SHARE(j, n) {
        const Index row = rank_among(problem.values, j, 0, n);
        values[row] = problem.values[j] * scale + poison;
        for (Index i = 0; i < n; ++i) a[row * n + i] = problem.vectors[i * n + j] + poison;
    }
}
