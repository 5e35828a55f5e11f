// All that Davidson's method does between two products with H.
//
// `out` is the vector that H has just acted on, and the option counts the step. The first term holds the number of
// steps, the image and H's diagonal; the second holds the workspace and the report. On exit `out` is the next
// direction or, after the last step, the eigenvector. The report then has its energy, and the gain since the start.
#pragma once
#include "eigh.h"

constexpr double SMALLEST_NEW_FRACTION = 1e-3;  // what orthogonalisation leaves of a direction that is only rounding
constexpr double DENOMINATOR_FLOOR = 0.1;       // of the spread: the diagonal is too rough a model to trust further

template <class V>
DEVICE void davidson(const Work<V>& work) {
    const Term &first = work.begin()[0], &second = work.begin()[1];
    const Index size = work.task.columns, step = work.task.option, steps = first.inner, count = step + 1;
    const Vector<V> vector = work.at(work.task.out), image = work.at(first.left), diagonal = work.at(first.right);
    const Vector<V> basis = work.at(second.left), images = basis + steps * size, projected = images + steps * size;
    const Vector<V> scalars = projected + steps * steps, values = scalars + 2, weights = values + steps;
    V &initial = scalars[0], &spread = scalars[1];

    if (step == 0) {
        const V scale = 1.0 / root(dot(vector, vector, size));
        for (Index i = 0; i < size; ++i) {
            basis[i] = scale * vector[i];
            image[i] *= scale;
        }
        initial = dot(basis, image, size);
        projected[0] = V{};
    }
    // Working with H - initial keeps the small matrix free of cancellation.
    const Vector<V> newest = images + step * size;
    const V shift = initial;
    for (Index i = 0; i < size; ++i) newest[i] = image[i] - shift * basis[step * size + i];
    if (step == 0) {
        V total = V{};
        for (Index i = 0; i < size; ++i) total += diagonal[i] = larger(diagonal[i] - shift, V{});
        spread = total / static_cast<double>(size) + root(dot(newest, newest, size)) + 1e-75;
        const V floor = DENOMINATOR_FLOOR * spread;
        for (Index i = 0; i < size; ++i) diagonal[i] = 1.0 / (diagonal[i] + floor);
    } else {
        for (Index j = 0; j < step; ++j) projected[j * steps + step] = dot(basis + j * size, newest, size);
        projected[step * steps + step] += dot(basis + step * size, newest, size);
    }
    for (Index i = 0; i < count; ++i) {
        for (Index j = i; j < count; ++j) weights[i * count + j] = projected[i * steps + j];
    }
    diagonalise(count, weights, values, weights + steps * steps);

    for (Index i = 0; i < size; ++i) vector[i] = V{};
    for (Index j = 0; j < count; ++j) add_multiple(vector, weights[j], basis + j * size, size);
    if (count == steps) {
        work.at(second.right)[0] = shift + values[0];
        work.at(second.right)[1] = -values[0];
        return;
    }
    const V value = values[0];
    for (Index i = 0; i < size; ++i) vector[i] *= -value;
    for (Index j = 0; j < count; ++j) add_multiple(vector, weights[j], images + j * size, size);
    for (Index i = 0; i < size; ++i) vector[i] *= diagonal[i];

    const V before = dot(vector, vector, size);
    for (Index j = 0; j < count; ++j)
        add_multiple(vector, -dot(basis + j * size, vector, size), basis + j * size, size);
    const V after = dot(vector, vector, size);
    // A member with no new direction adds a zero vector, at an energy that cannot be chosen.
    const auto is_new = after > SMALLEST_NEW_FRACTION * SMALLEST_NEW_FRACTION * before + 1e-150;
    const V scale = is_new ? 1.0 / root(after + 1e-300) : V{};
    for (Index i = 0; i < size; ++i) basis[count * size + i] = vector[i] *= scale;
    projected[count * steps + count] = is_new ? V{} : spread;
}
