// Symmetric eigenproblems, by Householder reflections and implicit QL steps.
//
// The lanes share their instructions. One that has nothing left to do turns by exactly nothing, so none feels another.
#pragma once
#include "vectors.h"

constexpr Index SPARE_QL_STEPS = 60;  // beyond two for each row, which a badly graded matrix can take
constexpr double ROUNDING = 1.1e-16;
// These three hold for a matrix whose largest element is 1.
constexpr double NEGLIGIBLE_COUPLING = 1e-20, NEGLIGIBLE_SQUARE = 1e-200, UNDERFLOWING_SQUARE = 1e-290;

// 1 - strength · v vᵀ takes a vector to (image, 0, ...), where v is that vector with `image` taken from its head.
template <class V>
struct Reflection {
    V image, strength;

    // `tail` is the squared norm of all but the head.
    DEVICE Reflection(V head, V tail) {
        const V norm = root(head * head + tail);
        const auto reflects = tail > NEGLIGIBLE_SQUARE;
        image = reflects ? (head > 0.0 ? -norm : norm) : head;
        strength = reflects ? 1.0 / (norm * (norm + magnitude(head)) + UNDERFLOWING_SQUARE) : V{};
    }
};

// Bring the upper triangle of `a` to the diagonal `d` and the off-diagonal `e`. The rows of `z` are the new basis.
template <class V>
DEVICE void tridiagonalise(Index n, Vector<V> a, Vector<V> z, Vector<V> d, Vector<V> e, Vector<V> strengths) {
    for (Index k = 0; k + 2 < n; ++k) {
        const Index m = n - k - 1;
        const Vector<V> v = a + (k * n + k + 1), rest = v + n, p = d + (k + 1);
        const Reflection<V> reflection(v[0], dot(v + 1, v + 1, m - 1));
        e[k] = reflection.image;
        strengths[k] = reflection.strength;
        v[0] -= e[k];
        if (!any_lane(reflection.strength != 0.0)) continue;

        for (Index i = 0; i < m; ++i) p[i] = V{};
        for (Index i = 0; i < m; ++i) {
            const Vector<V> row = rest + i * n;
            p[i] = strengths[k] * (p[i] + dot(row + i, v + i, m - i));
            add_multiple(p + (i + 1), v[i], row + (i + 1), m - i - 1);
        }
        add_multiple(p, -0.5 * strengths[k] * dot(p, v, m), v, m);
        for (Index i = 0; i < m; ++i) {
            const V v_i = v[i], p_i = p[i];
            for (Index j = i; j < m; ++j) rest[i * n + j] -= v_i * p[j] + p_i * v[j];
        }
    }
    if (n > 1) e[n - 2] = a[n * n - n - 1];
    for (Index i = 0; i < n * n; ++i) z[i] = V{};
    for (Index i = 0; i < n; ++i) {
        d[i] = a[i * n + i];
        z[i * n + i] = splat<V>(1);
    }
    for (Index k = n - 3; k >= 0; --k) {
        const Index m = n - k - 1;
        const Vector<V> v = a + (k * n + k + 1);
        for (Index i = k + 1; i < n && any_lane(strengths[k] != 0.0); ++i) {
            const Vector<V> row = z + (i * n + k + 1);
            add_multiple(row, -strengths[k] * dot(row, v, m), v, m);
        }
    }
}

template <class V, class Mask>
DEVICE void swap_where(Mask chosen, V& first, V& second) {
    const V x = first, y = second;
    first = chosen ? y : x;
    second = chosen ? x : y;
}

// A density matrix comes out graded downwards over many orders. QL would spend a step for each row on turning it over.
template <class V>
DEVICE void put_heavy_end_last(Index n, Vector<V> z, Vector<V> d, Vector<V> e) {
    V excess = V{};
    for (Index i = 0; i < n / 2; ++i) excess += magnitude(d[i]) - magnitude(d[n - 1 - i]);
    const auto turns = excess > 0.0;
    for (Index i = 0; i < n / 2 && any_lane(turns); ++i) {
        swap_where(turns, d[i], d[n - 1 - i]);
        swap_where(turns, e[i], e[n - 2 - i]);
        for (Index j = 0; j < n; ++j) swap_where(turns, z[i * n + j], z[(n - 1 - i) * n + j]);
    }
}

template <class V>
DEVICE auto is_coupled(Vector<V> d, Vector<V> e, Index i) {
    return magnitude(e[i]) > ROUNDING * (magnitude(d[i]) + magnitude(d[i + 1])) + NEGLIGIBLE_COUPLING;
}

// One step with Wilkinson's shift on the coupled run that starts at `first`, whose end differs from lane to lane.
template <class V>
DEVICE void ql_step(Index n, Index first, Vector<V> z, Vector<V> d, Vector<V> e) {
    const V one = splat<V>(1);
    const auto is_active = is_coupled(d, e, first);
    V end = splat<V>(static_cast<double>(first)), last = d[first];
    Index furthest = first;
    for (auto goes_on = is_active; any_lane(goes_on);) {
        end += goes_on ? one : V{};
        last = goes_on ? d[furthest + 1] : last;
        if (++furthest == n - 1) break;
        goes_on &= is_coupled(d, e, furthest);
    }
    const V half_gap = (d[first + 1] - d[first]) / 2.0, coupling = is_active ? e[first] : one;
    const V radius = root(half_gap * half_gap + coupling * coupling);
    V g = last - d[first] + coupling * coupling / (half_gap + (half_gap < 0.0 ? -radius : radius));
    V sine = one, cosine = one, moved = V{};
    for (Index i = furthest - 1; i >= first; --i) {
        const auto is_inside = end > static_cast<double>(i);
        const V f = sine * e[i], b = cosine * e[i], square = f * f + g * g;
        const auto turns = is_inside & (square > UNDERFLOWING_SQUARE);
        const V length = root(square), inverse = 1.0 / larger(square, splat<V>(UNDERFLOWING_SQUARE));
        const V s = turns ? f * inverse * length : V{}, c = turns ? g * inverse * length : one;
        const V above = d[i + 1] - moved, r = (d[i] - above) * s + 2.0 * c * b;
        if (i + 2 < n) e[i + 1] = end > static_cast<double>(i + 1) ? length : is_inside ? V{} : e[i + 1];
        moved = s * r;
        d[i + 1] = above + moved;
        g = is_inside ? c * r - b : g;
        sine = is_inside ? s : one;
        cosine = c;
        const Vector<V> upper = z + i * n, lower = upper + n;
        for (Index j = 0; j < n; ++j) {
            const V x = upper[j], y = lower[j];
            lower[j] = s * x + c * y;
            upper[j] = c * x - s * y;
        }
    }
    d[first] -= moved;
    e[first] = is_active ? g : e[first];
}

// Replace the rows of `a` with its eigenvectors, in the ascending order of `values`. A lane that fails is all NaN.
// The workspace has n (n + 3) elements.
template <class V>
DEVICE void diagonalise(Index n, Vector<V> a, Vector<V> values, Vector<V> workspace) {
    const Vector<V> z = workspace, d = z + n * n, e = d + n, spare = e + n;
    V scale = splat<V>(UNDERFLOWING_SQUARE), poison = V{};
    for (Index i = 0; i < n; ++i) {
        for (Index j = i; j < n; ++j) {
            scale = larger(magnitude(a[i * n + j]), scale);
            poison += 0.0 * a[i * n + j];
        }
    }
    const V inverse = 1.0 / scale;
    for (Index i = 0; i < n; ++i) {
        for (Index j = i; j < n; ++j) a[i * n + j] = poison == 0.0 ? a[i * n + j] * inverse : V{};
    }
    tridiagonalise(n, a, z, d, e, spare);
    put_heavy_end_last(n, z, d, e);
    for (Index first = 0; first + 1 < n; ++first) {
        for (Index step = 0; any_lane(is_coupled(d, e, first)); ++step) {
            if (step == SPARE_QL_STEPS + 2 * n) {
                poison += is_coupled(d, e, first) ? splat<V>(not_a_number()) : V{};
                break;
            }
            ql_step(n, first, z, d, e);
        }
    }
    for (Index i = 0; i < n; ++i) {
        V rank = V{}, value = d[i] * scale + poison;
        for (Index j = 0; j < i; ++j) rank += d[j] <= d[i] ? splat<V>(1) : V{};
        for (Index j = i + 1; j < n; ++j) rank += d[j] < d[i] ? splat<V>(1) : V{};
        for (int member = 0; member < LANES_OF<V>; ++member) {
            const Index row = static_cast<Index>(lane(rank, member));
            const double spoilt = lane(poison, member);
            lane(values[row], member) = lane(value, member);
            for (Index j = 0; j < n; ++j) lane(a[row * n + j], member) = lane(z[i * n + j], member) + spoilt;
        }
    }
}

// `out` is the matrix, `left` takes the eigenvalues, and `right` is the workspace.
template <class V>
DEVICE void eigh(const Work<V>& work) {
    diagonalise(work.task.rows, work.at(work.task.out), work.at(work.begin()->left), work.at(work.begin()->right));
}
