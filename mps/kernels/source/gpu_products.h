// Products and copies on a GPU, in the ways that suit each shape. cut.h chooses among them.
//
// Positions and offsets within a block of a tensor have 32 bits, on which a GPU is several times faster.
#pragma once
#include "pieces.h"
#include "shares.h"

struct Position {
    unsigned layer, row, column;
};

// The output of a task, cut into tiles of one shape that are numbered row by row.
template <unsigned ROWS, unsigned COLUMNS>
class Tiling {
  public:
    DEVICE explicit Tiling(const Task& task)
        : layers(static_cast<unsigned>(task.layers)),
          down((static_cast<unsigned>(task.rows) + ROWS - 1) / ROWS),
          across((static_cast<unsigned>(task.columns) + COLUMNS - 1) / COLUMNS) {}

    DEVICE unsigned count() const { return layers * down * across; }

    DEVICE Position corner(unsigned tile) const {
        const unsigned line = tile / across;
        return {line / down, line % down * ROWS, tile % across * COLUMNS};
    }

    // Call `visit` with the corner of each tile that falls to this thread.
    template <class Visit>
    DEVICE void for_own_tiles(const Piece& piece, Visit visit) const {
        const unsigned threads = Threads::count(), first = piece.index * TURNS * threads;
        const unsigned end = smaller(first + TURNS * threads, count());
        ROLLED for (unsigned tile = first + Threads::rank(); tile < end; tile += threads) visit(corner(tile));
    }

  private:
    unsigned layers, down, across;
};

// One matrix of a stack.
struct Matrix {
    double* data;
    unsigned row_step, column_step;

    DEVICE Matrix(const Work<double>& work, const Place& place, unsigned layer)
        : data(work.at(place, layer).data),
          row_step(static_cast<unsigned>(place.row * spacing())),
          column_step(static_cast<unsigned>(place.column * spacing())) {}

    DEVICE double& operator()(unsigned row, unsigned column) const {
        return data[row * row_step + column * column_step];
    }

    DEVICE Matrix transposed() const {
        Matrix other = *this;
        other.row_step = column_step, other.column_step = row_step;
        return other;
    }
};

// Write a thread's sums, which lie `gap` rows and columns apart from `first` on, as far as the output reaches.
template <int ROWS, int COLUMNS>
DEVICE void store_sums(const Work<double>& work, Position first, unsigned gap, double (&sum)[ROWS][COLUMNS]) {
    const Matrix out(work, work.task.out, first.layer);
    const unsigned rows = static_cast<unsigned>(work.task.rows), columns = static_cast<unsigned>(work.task.columns);
    const bool accumulates = work.task.option;
    OVER_TILE {
        const unsigned row = first.row + i * gap, column = first.column + j * gap;
        if (row >= rows || column >= columns) continue;
        out(row, column) = accumulates ? out(row, column) + sum[i][j] : sum[i][j];
    }
}

// A long sum: the whole block works on one element.
DEVICE void product_sum(const Piece& piece, const Work<double>& work) {
    const Position at = Tiling<1, 1>(work.task).corner(piece.index);
    double sum = 0;
    for (const Term& term : work) {
        const Matrix left(work, term.left, at.layer), right(work, term.right, at.layer);
        double part = 0;
        FOR_SHARE(k, static_cast<unsigned>(term.inner)) part += left(at.row, k) * right(k, at.column);
        sum += term.sign < 0 ? -part : part;
    }
    double total[1][1] = {{Threads::total(sum)}};
    if (Threads::rank() == 0) store_sums(work, at, 1, total);
}

// One operand of a term on its way through shared memory, a step at a time. Its rows run along the output, and its
// columns along the summed index. Each thread fetches TILE rows of one column, all in one go.
template <int TILE>
class Panel {
  public:
    static constexpr int PAIRS = (TILE + 1) / 2, PITCH = PANEL_PITCH<TILE>, SIZE = SIDE * PITCH;

    // Neighbouring threads read neighbouring addresses. Rows beyond the last repeat it, and their sums are dropped.
    DEVICE Panel(Pair* memory, const Matrix& operand, unsigned first_row, Index rows) {
        const unsigned slow = threadIdx.y / SIDE, fast = threadIdx.y % SIDE, last = static_cast<unsigned>(rows) - 1;
        const unsigned line = operand.column_step == 1 ? slow : fast;
        own_k = operand.column_step == 1 ? fast : slow;
        slot = memory + own_k * PITCH + line;
        source = &operand(0, own_k);
        advance = SIDE * operand.column_step;
        for (int i = 0; i < TILE; ++i) offsets[i] = smaller(first_row + line + i * SIDE, last) * operand.row_step;
    }

    // Start to load the next step, of which `depth` columns exist. The others are zero.
    DEVICE void fetch(int depth) {
        const bool exists = own_k < depth;
        for (int i = 0; i < TILE; ++i) held[i] = exists ? source[offsets[i]] : double{};
        source += advance;
    }

    DEVICE void publish() const {
        for (int i = 0; i < TILE; i += 2) slot[i / 2 * SIDE] = {{held[i], i + 1 < TILE ? held[i + 1] : double{}}};
    }

    // The rows `line`, `line` + SIDE, ... of column k.
    DEVICE static void read(const Pair* memory, int k, unsigned line, Pair (&column)[PAIRS]) {
        for (int i = 0; i < PAIRS; ++i) column[i] = memory[k * PITCH + i * SIDE + line];
    }

  private:
    const double* source;
    unsigned advance, offsets[TILE];
    int own_k;
    Pair* slot;
    double held[TILE];
};

// A square of the output. Each thread keeps ROWS × ROWS sums, and the next panels arrive while it multiplies.
template <int ROWS, int COLUMNS = ROWS>
DEVICE void product_panels(const Piece& piece, const Work<double>& work) {
    const Position corner = Tiling<ROWS * SIDE, COLUMNS * SIDE>(work.task).corner(piece.index);
    const unsigned row = threadIdx.y / SIDE, column = threadIdx.y % SIDE;
    Pair *const lefts = reinterpret_cast<Pair*>(shared_memory), *const rights = lefts + Panel<ROWS>::SIZE;
    double sum[ROWS][COLUMNS] = {};
    for (const Term& term : work) {
        Panel<ROWS> left(lefts, Matrix(work, term.left, corner.layer), corner.row, work.task.rows);
        Panel<COLUMNS> right(rights, Matrix(work, term.right, corner.layer).transposed(), corner.column,
                             work.task.columns);
        int depth = static_cast<int>(term.inner);
        left.fetch(depth), right.fetch(depth);
        if (term.sign < 0) OVER_TILE sum[i][j] = -sum[i][j];
        ROLLED while (depth > 0) {
            left.publish(), right.publish();
            BARRIER();
            depth -= SIDE;
            left.fetch(depth), right.fetch(depth);
            UNROLLED for (int k = 0; k < SIDE; ++k) {
                Pair x[Panel<ROWS>::PAIRS], y[Panel<COLUMNS>::PAIRS];
                left.read(lefts, k, row, x), right.read(rights, k, column, y);
                OVER_TILE sum[i][j] += x[i / 2].numbers[i % 2] * y[j / 2].numbers[j % 2];
            }
            BARRIER();
        }
        if (term.sign < 0) OVER_TILE sum[i][j] = -sum[i][j];
    }
    store_sums(work, {corner.layer, corner.row + row, corner.column + column}, SIDE, sum);
}

DEVICE void product_tiles(const Piece& piece, const Work<double>& work) {
    const auto tile = [&](Position at) { product_tile_at(work, at.layer, at.row, at.column); };
    Tiling<TILE_ROWS, TILE_COLUMNS>(work.task).for_own_tiles(piece, tile);
}

DEVICE void product_elements(const Piece& piece, const Work<double>& work) {
    const auto element = [&](Position at) { product_tile<1, 1>(work, at.layer, at.row, at.column); };
    Tiling<1, 1>(work.task).for_own_tiles(piece, element);
}

DEVICE void products(const Piece& piece, const Work<double>& work) {
    if (piece.mapping == TILES) product_tiles(piece, work);
    if (piece.mapping == ELEMENTS) product_elements(piece, work);
    if (piece.mapping == SUMS) product_sum(piece, work);
    if (piece.mapping == PANELS_OF_16) product_panels<PANEL_TILE<PANELS_OF_16>>(piece, work);
    if (piece.mapping == PANELS_OF_24) product_panels<PANEL_TILE<PANELS_OF_24>>(piece, work);
    if (piece.mapping == PANELS_OF_32) product_panels<PANEL_TILE<PANELS_OF_32>>(piece, work);
    if (piece.mapping == PANELS_OF_40) product_panels<PANEL_TILE<PANELS_OF_40>>(piece, work);
}

DEVICE void copy_element(const Work<double>& work, Position at) {
    const Matrix out(work, work.task.out, at.layer), source(work, work.begin()->left, at.layer);
    out(at.row, at.column) = source(at.row, at.column);
}

DEVICE void copy(const Piece& piece, const Work<double>& work) {
    Tiling<1, 1>(work.task).for_own_tiles(piece, [&](Position at) { copy_element(work, at); });
}

// All of a small product or copy.
DEVICE void small_task(const Piece& piece, const Work<double>& work) {
    const Tiling<1, 1> elements(work.task);
    ROLLED FOR_SHARE(element, elements.count()) {
        const Position at = elements.corner(element);
        piece.kernel == COPY ? copy_element(work, at) : product_tile<1, 1>(work, at.layer, at.row, at.column);
    }
}
