// Products and copies on a GPU, in the ways that suit each shape. launches.py chooses among them.
#pragma once
#include "products.h"
#include "shares.h"

enum Mapping : Index { WHOLE, TILES, ELEMENTS, SUMS, SMALL_PANELS, LARGE_PANELS };

// One of the `count` parts of a task.
struct Piece {
    Index kernel, mapping, task, index, count;
};

struct Position {
    Index layer, row, column;
};

// Where a tile starts, if the output is cut into tiles of that shape and they are numbered row by row.
DEVICE Position position(const Task& task, Index tile, Index rows = 1, Index columns = 1) {
    const Index down = (task.rows + rows - 1) / rows, across = (task.columns + columns - 1) / columns;
    return {tile / across / down, tile / across % down * rows, tile % across * columns};
}

// Call `visit` with the position of each tile that falls to this thread.
template <class Visit>
DEVICE void for_own_tiles(const Piece& piece, const Task& task, Index rows, Index columns, Visit visit) {
    for (Index tile = piece.index * Threads::count() + Threads::rank();; tile += piece.count * Threads::count()) {
        const Position at = position(task, tile, rows, columns);
        if (at.layer >= task.layers) return;
        visit(at);
    }
}

DEVICE double& element(const Work<double>& work, const Place& place, Position at) {
    return work.at(place, at.layer)[at.row * place.row + at.column * place.column];
}

DEVICE void store(const Work<double>& work, Position at, double sum) {
    double& out = element(work, work.task.out, at);
    out = work.task.option ? out + sum : sum;
}

// A long sum: the whole block works on one element.
DEVICE void product_sum(const Work<double>& work, Position at) {
    double sum = 0;
    for (const Term& term : work) {
        const Place &a = term.left, &b = term.right;
        const Vector<double> left = work.at(a, at.layer) + at.row * a.row;
        const Vector<double> right = work.at(b, at.layer) + at.column * b.column;
        double part = 0;
        FOR_SHARE(k, term.inner) part += left[k * a.column] * right[k * b.row];
        sum += term.sign < 0 ? -part : part;
    }
    sum = Threads::total(sum);
    if (Threads::rank() == 0) store(work, at, sum);
}

constexpr int THREADS_PER_SIDE = 16, PANEL_DEPTH = 16;
static_assert(THREADS_PER_SIDE * THREADS_PER_SIDE == MOST_THREADS);

// A slice of an operand in shared memory: SIDE rows or columns, by PANEL_DEPTH values of the summed index.
template <int SIDE>
struct Panel {
    static constexpr int PITCH = SIDE + 1;  // odd, which spreads a transposed load over the memory banks
    static constexpr int ELEMENTS = PITCH * PANEL_DEPTH;
    double* data;

    DEVICE double& operator()(int k, int i) const { return data[k * PITCH + i]; }

    // Neighbouring threads read neighbouring addresses. What lies beyond `size` or `depth` is zero.
    DEVICE void load(Vector<double> source, Index step, Index depth_step, Index size, Index depth, bool negated) const {
        for (int n = threadIdx.y; n < SIDE * PANEL_DEPTH; n += MOST_THREADS) {
            const int i = depth_step == 1 ? n / PANEL_DEPTH : n % SIDE,
                      k = depth_step == 1 ? n % PANEL_DEPTH : n / SIDE;
            const double value = i < size && k < depth ? source[i * step + k * depth_step] : double{};
            (*this)(k, i) = negated ? -value : value;
        }
    }
};

// A large block: the threads load panels together, and each keeps ROWS × ROWS sums in its registers.
template <int ROWS, int COLUMNS = ROWS>
DEVICE void product_panels(const Piece& piece, const Work<double>& work) {
    constexpr int SIDE = ROWS * THREADS_PER_SIDE;
    const Task& task = work.task;
    const Position corner = position(task, piece.index, SIDE, SIDE);
    const Panel<SIDE> left{shared_memory}, right{shared_memory + Panel<SIDE>::ELEMENTS};
    const int row = threadIdx.y / THREADS_PER_SIDE, column = threadIdx.y % THREADS_PER_SIDE;
    double sum[ROWS][COLUMNS] = {};
    for (const Term& term : work) {
        const Place &a = term.left, &b = term.right;
        for (Index done = 0; done < term.inner; done += PANEL_DEPTH) {
            const int depth = static_cast<int>(smaller<Index>(term.inner - done, PANEL_DEPTH));
            left.load(work.at(a, corner.layer) + (corner.row * a.row + done * a.column), a.row, a.column,
                      task.rows - corner.row, depth, term.sign < 0);
            right.load(work.at(b, corner.layer) + (corner.column * b.column + done * b.row), b.column, b.row,
                       task.columns - corner.column, depth, false);
            BARRIER();
            for (int k = 0; k < depth; ++k) {
                OVER_TILE sum[i][j] += left(k, row + i * THREADS_PER_SIDE) * right(k, column + j * THREADS_PER_SIDE);
            }
            BARRIER();
        }
    }
    OVER_TILE {
        const Position at{corner.layer, corner.row + row + i * THREADS_PER_SIDE,
                          corner.column + column + j * THREADS_PER_SIDE};
        if (at.row < task.rows && at.column < task.columns) store(work, at, sum[i][j]);
    }
}

DEVICE void products(const Piece& piece, const Work<double>& work) {
    const auto tile = [&](Position at) { product_tile_at(work, at.layer, at.row, at.column); };
    const auto one_element = [&](Position at) { product_tile<1, 1>(work, at.layer, at.row, at.column); };
    if (piece.mapping == TILES) for_own_tiles(piece, work.task, TILE_ROWS, TILE_COLUMNS, tile);
    if (piece.mapping == ELEMENTS) for_own_tiles(piece, work.task, 1, 1, one_element);
    if (piece.mapping == SUMS) product_sum(work, position(work.task, piece.index));
    if (piece.mapping == SMALL_PANELS) product_panels<2>(piece, work);
    if (piece.mapping == LARGE_PANELS) product_panels<4>(piece, work);
}

DEVICE void copy(const Piece& piece, const Work<double>& work) {
    for_own_tiles(piece, work.task, 1, 1,
                  [&](Position at) { element(work, work.task.out, at) = element(work, work.begin()->left, at); });
}
