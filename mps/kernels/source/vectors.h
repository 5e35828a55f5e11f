// The kernels that only pass over their numbers: copies, normalisation and the choice of kept states.
#pragma once
#include "table.h"

template <class V>
DEVICE V dot(Vector<V> x, Vector<V> y, Index size) {
    V sums[4] = {};  // independent, so that no addition waits for the last
    Index i = 0;
    for (; i + 4 <= size; i += 4) {
        for (int j = 0; j < 4; ++j) sums[j] += x[i + j] * y[i + j];
    }
    for (; i < size; ++i) sums[0] += x[i] * y[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

template <class V>
DEVICE void add_multiple(Vector<V> sum, V factor, Vector<V> x, Index size) {
    for (Index i = 0; i < size; ++i) sum[i] += factor * x[i];
}

// out = left.
template <class V>
DEVICE void copy(const Work<V>& work) {
    const Task task = work.task;
    const Place from = work.begin()->left;
    for (Index layer = 0; layer < task.layers; ++layer) {
        for (Index i = work.share; i < task.rows; i += work.shares) {
            const Vector<V> out = work.at(task.out, layer) + i * task.out.row;
            const Vector<V> source = work.at(from, layer) + i * from.row;
            for (Index j = 0; j < task.columns; ++j) out[j * task.out.column] = source[j * from.column];
        }
    }
}

// Scale `out` to the squared norm `left`. Zero stays zero.
template <class V>
DEVICE void normalise(const Work<V>& work) {
    const Vector<V> x = work.at(work.task.out);
    const Index size = work.task.columns;
    const V scale = root(work.at(work.begin()->left)[0] / (dot(x, x, size) + 1e-290));
    for (Index i = 0; i < size; ++i) x[i] *= scale;
}

// out = the weights `left`, with zeros for the smallest ones that add up to at most `right`, and for NaN.
template <class V>
DEVICE void select(const Work<V>& work) {
    const Vector<V> out = work.at(work.task.out), weights = work.at(work.begin()->left);
    const V cutoff = work.at(work.begin()->right)[0];
    const Index size = work.task.columns;
    for (Index i = work.share; i < size; i += work.shares) {
        const V weight = larger(weights[i], V{});
        V up_to_here = weight;
        if (any((weight <= cutoff) & (weight * static_cast<double>(size) > cutoff))) {
            up_to_here = V{};
            for (Index j = 0; j < size; ++j) up_to_here += weights[j] <= weight ? larger(weights[j], V{}) : V{};
        }
        out[i] = up_to_here > cutoff ? weight : V{};
    }
}
