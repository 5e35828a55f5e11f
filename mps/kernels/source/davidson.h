// All that Davidson's method does between two products with H.
//
// `out` is the vector that H has just acted on, and the option counts the step. The first term holds the number of
// steps, the image and H's diagonal; the second holds the workspace and the report. On exit `out` is the next
// direction or, after the last step, the eigenvector. The report then has its energy, and the gain since the start.
#pragma once
#include "eigh.h"

constexpr double SMALLEST_NEW_FRACTION = 1e-3;  // what orthogonalisation leaves of a direction that is only rounding
constexpr double DENOMINATOR_FLOOR = 0.1;       // of the spread: the diagonal is too rough a model to trust further

// The threads share the long vectors. The first of them alone writes the small matrix and the scalars.
template <class V>
struct Davidson {
    Index size, steps;
    Vector<V> vector, image, diagonal, basis, images, projected, scalars, values, weights;
    bool is_first_thread;

    DEVICE explicit Davidson(const Work<V>& work) : size(work.task.columns), steps(work.begin()->inner) {
        vector = work.at(work.task.out), image = work.at(work.begin()->left), diagonal = work.at(work.begin()->right);
        basis = work.at(work.begin()[1].left), images = basis + steps * size, projected = images + steps * size;
        scalars = projected + steps * steps, values = scalars + 2, weights = values + steps;
        is_first_thread = Threads::rank() == 0;
    }

    // Working with H - initial keeps the small matrix free of cancellation.
    DEVICE V& initial() const { return scalars[0]; }
    DEVICE V& spread() const { return scalars[1]; }

    // The first basis vector, its image, and the preconditioner in place of the diagonal.
    DEVICE void start() const {
        const V scale = 1.0 / root(dot<Threads>(vector, vector, size));
        FOR_SHARE(i, size) {
            basis[i] = scale * vector[i];
            image[i] *= scale;
        }
        const V shift = dot<Threads>(basis, image, size);
        FOR_SHARE(i, size) images[i] = image[i] - shift * basis[i];
        V sum = V{};
        FOR_SHARE(i, size) sum += diagonal[i] = larger(diagonal[i] - shift, V{});
        const V mean = Threads::total(sum) / static_cast<double>(size);
        const V width = mean + root(dot<Threads>(images, images, size)) + 1e-75, floor = DENOMINATOR_FLOOR * width;
        FOR_SHARE(i, size) diagonal[i] = 1.0 / (diagonal[i] + floor);
        if (is_first_thread) initial() = shift, spread() = width, projected[0] = V{};
    }

    // Take in the image of the basis vector `step`.
    DEVICE void extend(Index step) const {
        const Vector<V> newest = images + step * size;
        const V shift = initial();
        FOR_SHARE(i, size) newest[i] = image[i] - shift * basis[step * size + i];
        for (Index j = 0; j <= step; ++j) {
            const V overlap = dot<Threads>(basis + j * size, newest, size);
            if (is_first_thread) projected[j * steps + step] = j < step ? overlap : projected[j * steps + j] + overlap;
        }
    }

    // The best vector among the first `count` of the basis.
    DEVICE void combine(Index count) const {
        if (is_first_thread) {
            for (Index i = 0; i < count; ++i) {
                for (Index j = i; j < count; ++j) weights[i * count + j] = projected[i * steps + j];
            }
            diagonalise(count, weights, values, weights + steps * steps);
        }
        BARRIER();
        FOR_SHARE(i, size) vector[i] = V{};
        for (Index j = 0; j < count; ++j) add_multiple<Threads>(vector, weights[j], basis + j * size, size);
    }

    // Turn that vector into the next of the basis: its preconditioned residual, orthogonal to the others.
    DEVICE void find_direction(Index count) const {
        const V value = values[0];
        FOR_SHARE(i, size) vector[i] *= -value;
        for (Index j = 0; j < count; ++j) add_multiple<Threads>(vector, weights[j], images + j * size, size);
        FOR_SHARE(i, size) vector[i] *= diagonal[i];

        const V before = dot<Threads>(vector, vector, size);
        for (Index j = 0; j < count; ++j) {
            add_multiple<Threads>(vector, -dot<Threads>(basis + j * size, vector, size), basis + j * size, size);
        }
        const V after = dot<Threads>(vector, vector, size);
        // A member with no new direction adds a zero vector, at an energy that cannot be chosen.
        const auto is_new = after > SMALLEST_NEW_FRACTION * SMALLEST_NEW_FRACTION * before + 1e-150;
        const V scale = is_new ? 1.0 / root(after + 1e-300) : V{};
        FOR_SHARE(i, size) basis[count * size + i] = vector[i] *= scale;
        if (is_first_thread) projected[count * steps + count] = is_new ? V{} : spread();
    }
};

template <class V>
DEVICE void davidson(const Work<V>& work) {
    const Davidson<V> method(work);
    const Index step = work.task.option;
    step == 0 ? method.start() : method.extend(step);
    method.combine(step + 1);
    if (step + 1 < method.steps) {
        method.find_direction(step + 1);
    } else if (method.is_first_thread) {
        const Vector<V> report = work.at(work.begin()[1].right);
        report[0] = method.initial() + method.values[0];
        report[1] = -method.values[0];
    }
}
