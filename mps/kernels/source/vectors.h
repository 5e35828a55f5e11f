// The kernels that only pass over their numbers: copies, normalisation and the choice of kept states.
#pragma once
#include "shares.h"
#include "tasks.h"

template <class Sharers = OneThread, class V>
DEVICE V dot(Vector<V> x, Vector<V> y, Index size) {
    const Index step = Sharers::count();
    V sums[4] = {};  // independent, so that no addition waits for the last
    Index i = Sharers::rank();
    for (; i + 3 * step < size; i += 4 * step) {
        for (int j = 0; j < 4; ++j) sums[j] += x[i + j * step] * y[i + j * step];
    }
    for (; i < size; i += step) sums[0] += x[i] * y[i];
    return Sharers::total((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

template <class Sharers = OneThread, class V>
DEVICE void add_multiple(Vector<V> sum, V factor, Vector<V> x, Index size) {
    for (Index i = Sharers::rank(); i < size; i += Sharers::count()) sum[i] += factor * x[i];
}

// out = left.
template <class V>
DEVICE void copy(const Work<V>& work) {
    const Task task = work.task;
    const Place from = work.begin()->left;
    for (Index layer = 0; layer < task.layers; ++layer) {
        for (Index i = 0; i < task.rows; ++i) {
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
    const V scale = root(work.at(work.begin()->left)[0] / (dot<Threads>(x, x, size) + 1e-290));
    FOR_SHARE(i, size) x[i] *= scale;
}

// out = the weights `left`, with zeros for the smallest ones that add up to at most `right`, and for NaN.
template <class V>
DEVICE void select(const Work<V>& work) {
    const Vector<V> out = work.at(work.task.out), weights = work.at(work.begin()->left);
    const V cutoff = work.at(work.begin()->right)[0];
    const Index size = work.task.columns;
    FOR_SHARE(i, size) {
        const V weight = larger(weights[i], V{});
        V up_to_here = weight;
        if (any_lane((weight <= cutoff) & (weight * static_cast<double>(size) > cutoff))) {
            up_to_here = V{};
            for (Index j = 0; j < size; ++j) up_to_here += weights[j] <= weight ? larger(weights[j], V{}) : V{};
        }
        out[i] = up_to_here > cutoff ? weight : V{};
    }
}
