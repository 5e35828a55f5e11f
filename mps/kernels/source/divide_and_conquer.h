// The eigenpairs of a tridiagonal matrix by Cuppen's divide and conquer, on the threads of a block.
//
// Cutting a coupling leaves two halves and a term of rank one, so joining two solved halves means diagonalising
// diag(poles) + z zᵀ. All joins of one level go on together, with a thread for each eigenvalue.
#pragma once
#include "eigh.h"

constexpr int MOST_SECULAR_STEPS = 100;

// The rows that one join covers. Its second half starts at `middle`.
struct Segment {
    int first, middle, end;

    // The one that holds `row`, when n rows are cut evenly into 2^level.
    DEVICE Segment(int n, int level, int row) {
        const int number = (((row + 1) << level) - 1) / n;
        first = number * n >> level;
        middle = (2 * number + 1) * n >> (level + 1);
        end = (number + 1) * n >> level;
    }
};

// The position of x[i] once x[first] to x[end - 1] are sorted.
DEVICE int rank_among(const double* x, int i, int first, int end) {
    int rank = first;
    for (int j = first; j < end; ++j) rank += x[j] < x[i] || (x[j] == x[i] && j < i);
    return rank;
}

// The equation 1 + Σ z² / (pole - λ) = 0, for λ = origin + side · x with x > 0.
// Measuring λ from its nearest pole keeps all the digits of their distance.
struct Secular {
    double value, scale, slope_behind, slope_ahead;

    // `value` rises with x, and `scale` is the sum of the sizes of its terms.
    DEVICE Secular(const double* poles, const double* z, Segment segment, double origin, double side, double x)
        : value(side), scale(1), slope_behind(0), slope_ahead(0) {
        for (int k = segment.first; k < segment.end; ++k) {
            if (z[k] == 0) continue;
            const double ratio = z[k] / (side * (poles[k] - origin) - x), term = ratio * z[k];
            value += term;
            scale += magnitude(term);
            (term < 0 ? slope_behind : slope_ahead) += ratio * ratio;
        }
    }

    // The root of a model with one pole at the origin for the terms behind, and a straight line for those ahead.
    DEVICE double improved(double x) const {
        const double b = value + (slope_behind - slope_ahead) * x, c = slope_behind * x * x;
        const double radius = root(b * b + 4.0 * slope_ahead * c);
        return b > 0 ? 2.0 * c / (b + radius) : (radius - b) / (2.0 * slope_ahead);
    }
};

class Tridiagonal {
  public:
    // The eigenvectors are columns, and in no particular order.
    double *values, *vectors;

    // It is free once they are found.
    double* mixing;

    // The short arrays come first, so that they get shared memory. `vectors` is next.
    DEVICE Tridiagonal(int rows, const double* couplings, Arena& arena) : n(rows), beside(couplings) {
        values = arena.take(n), poles = arena.take(n), z = arena.take(n), consistent_z = arena.take(n);
        sources = arena.take(n), partners = arena.take(n), cosines = arena.take(n), sines = arena.take(n);
        origins = arena.take(n), offsets = arena.take(n);
        vectors = arena.take(n * n), mixing = arena.take(n * n), joined = arena.take(n * n);
    }

    // Returns 0, or NaN if a root was not found.
    DEVICE double solve(const double* diagonal) {
        double norm = 0, failures = 0;
        for (int i = 0; i < n; ++i) norm = larger(larger(magnitude(diagonal[i]), coupling(i)), norm);
        FOR_SHARE(i, n) values[i] = diagonal[i] - coupling(i) - coupling(i + 1);
        Bands(n).for_own_elements(n, [&](int i, int j) { vectors[i * n + j] = joined[i * n + j] = double(i == j); });
        int levels = 0;
        while (1 << levels < n) ++levels;
        if (levels % 2) exchange();  // so that the vectors end where they began
        for (int level = levels - 1; level >= 0; --level) failures += join(level, 4.0 * ROUNDING * norm);
        return Threads::total(failures) == 0 ? double{} : not_a_number();
    }

  private:
    int n;
    const double* beside;
    double* joined;
    // These are in the order of the poles. `sources` and `partners` hold indices.
    double *poles, *z, *consistent_z, *sources, *partners, *cosines, *sines, *origins, *offsets;

    // The size of the coupling between `row` and the one before.
    DEVICE double coupling(int row) const { return 0 < row && row < n ? magnitude(beside[row - 1]) : double{}; }
    // A segment of one row has an empty half, which can be either.
    DEVICE double cut_coupling(Segment s) const { return s.end - s.first > 1 ? coupling(s.middle) : double{}; }
    DEVICE int source(int k) const { return static_cast<int>(sources[k]); }
    DEVICE double root_minus_pole(int j, int k) const { return (origins[j] - poles[k]) + offsets[j]; }

    // Returns the number of this thread's roots that were not found.
    DEVICE double join(int level, double tolerance) {
        double failures = 0;
        BARRIER();
        FOR_SHARE(j, n) sort_pole(Segment(n, level, j), j);
        BARRIER();
        FOR_SHARE(j, n) {
            if (const Segment segment(n, level, j); j == segment.first) deflate(segment, tolerance);
        }
        BARRIER();
        FOR_SHARE(j, n) {
            rotate_row(Segment(n, level, j), vectors + j * n);
            if (!find_root(Segment(n, level, j), j)) failures += 1.0;
            values[j] = origins[j] + offsets[j];
        }
        BARRIER();
        FOR_SHARE(k, n) make_consistent(Segment(n, level, k), k);
        BARRIER();
        FOR_SHARE(j, n) find_mixing(Segment(n, level, j), j);
        BARRIER();
        mix(level);
        exchange();
        return failures;
    }

    DEVICE void sort_pole(Segment segment, int j) {
        const int k = rank_among(values, j, segment.first, segment.end);
        const double size = root(cut_coupling(segment));
        poles[k] = values[j];
        sources[k] = static_cast<double>(j);
        if (j < segment.middle) {
            z[k] = vectors[(segment.middle - 1) * n + j] * (beside[segment.middle - 1] < 0 ? -size : size);
        } else {
            z[k] = vectors[segment.middle * n + j] * size;
        }
    }

    // Clear each z that is negligible, and rotate two poles that nearly meet so that one of them loses its z.
    DEVICE void deflate(Segment segment, double tolerance) {
        const double length = root(2.0 * cut_coupling(segment));
        for (int k = segment.first, last = -1; k < segment.end; ++k) {
            partners[k] = -1.0;
            if (magnitude(z[k]) * length <= tolerance) z[k] = 0.0;
            if (z[k] == 0) continue;
            if (last >= 0) {
                const double both = root(z[last] * z[last] + z[k] * z[k]), gap = poles[k] - poles[last];
                const double c = cosines[k] = z[k] / both, s = sines[k] = z[last] / both;
                if (magnitude(gap * c * s) <= tolerance) {
                    partners[k] = sources[last];
                    poles[last] += s * s * gap, poles[k] -= s * s * gap;
                    z[last] = 0.0, z[k] = both;
                }
            }
            last = k;
        }
    }

    DEVICE void rotate_row(Segment segment, double* row) const {
        for (int k = segment.first; k < segment.end; ++k) {
            if (partners[k] < 0) continue;
            const int partner = static_cast<int>(partners[k]);
            const double x = row[partner], y = row[source(k)];
            row[partner] = cosines[k] * x - sines[k] * y;
            row[source(k)] = sines[k] * x + cosines[k] * y;
        }
    }

    // The root between pole j and the next one that has a z. A pole without one is an eigenvalue as it is.
    DEVICE bool find_root(Segment segment, int j) {
        origins[j] = poles[j], offsets[j] = 0.0;
        if (z[j] == 0) return true;
        int next = j + 1;
        while (next < segment.end && z[next] == 0) ++next;
        double side = 1, low = 0,
               high = next < segment.end ? (poles[next] - poles[j]) / 2.0 : 3.0 * cut_coupling(segment);
        if (next < segment.end && Secular(poles, z, segment, poles[j], side, high).value < 0) {
            origins[j] = poles[next], side = -1;
        }
        double x = high;
        for (int step = 0; step < MOST_SECULAR_STEPS; ++step) {
            const Secular secular(poles, z, segment, origins[j], side, x);
            const double better = secular.improved(x), rounding = 4.0 * ROUNDING;
            (secular.value < 0 ? low : high) = x;
            offsets[j] = side * x;
            if (magnitude(secular.value) <= rounding * secular.scale) return true;
            if (smaller(magnitude(better - x), high - low) <= rounding * x) return true;
            x = low < better && better < high ? better : low > 0 ? root(low * high) : high / 2.0;
        }
        return false;
    }

    // The z for which the computed roots are exact. With it the eigenvectors are orthogonal (Gu and Eisenstat).
    DEVICE void make_consistent(Segment segment, int k) {
        double square = root_minus_pole(k, k);
        for (int j = segment.first; j < segment.end && z[k] != 0; ++j) {
            if (j != k && z[j] != 0) square *= root_minus_pole(j, k) / (poles[j] - poles[k]);
        }
        consistent_z[k] = z[k] < 0 ? -root(square) : root(square);
    }

    // Column j of the eigenvectors of diag(poles) + z zᵀ.
    DEVICE void find_mixing(Segment segment, int j) {
        double square = 0;
        for (int k = segment.first; k < segment.end; ++k) {
            double& weight = mixing[source(k) * n + j];
            weight = z[j] != 0 && z[k] != 0 ? consistent_z[k] / root_minus_pole(j, k) : double(j == k);
            square += weight * weight;
        }
        const double inverse = 1.0 / root(square);
        for (int k = segment.first; k < segment.end; ++k) mixing[k * n + j] *= inverse;
    }

    DEVICE void mix(int level) {
        const Bands bands(n);
        bands.for_own_columns([&](int j) {
            const Segment segment(n, level, j);
            for (int row = segment.first + bands.own; row < segment.end; row += bands.count) {
                double sum = 0;
                for (int k = segment.first; k < segment.end; ++k) sum += vectors[row * n + k] * mixing[k * n + j];
                joined[row * n + j] = sum;
            }
        });
    }

    DEVICE void exchange() {
        double* const newest = joined;
        joined = vectors, vectors = newest;
    }
};
