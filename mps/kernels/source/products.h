// Grouped products: out = Σ ± left · right over a task's terms, added to `out` if the task's option is set.
#pragma once
#include "tasks.h"

constexpr int TILE_ROWS = 3, TILE_COLUMNS = 4;  // twelve sums and four operands fill AVX2's registers

#define OVER_TILE                  \
    for (int i = 0; i < ROWS; ++i) \
        for (int j = 0; j < COLUMNS; ++j)

template <int ROWS, int COLUMNS, class V>
DEVICE void product_tile(const Work<V>& work, Index layer, Index row, Index column) {
    const Place& place = work.task.out;
    const Vector<V> out = work.at(place, layer) + (row * place.row + column * place.column);
    V sum[ROWS][COLUMNS];
    OVER_TILE sum[i][j] = V{};
    for (const Term& term : work) {
        const Place &a = term.left, &b = term.right;
        Vector<V> left = work.at(a, layer) + row * a.row, right = work.at(b, layer) + column * b.column;
        if (term.sign < 0) OVER_TILE sum[i][j] = -sum[i][j];
        for (Index k = 0; k < term.inner; ++k, left = left + a.column, right = right + b.row) {
            OVER_TILE sum[i][j] += left[i * a.row] * right[j * b.column];
        }
        if (term.sign < 0) OVER_TILE sum[i][j] = -sum[i][j];
    }
    if (work.task.option) OVER_TILE sum[i][j] += out[i * place.row + j * place.column];
    const Index down = place.row, across = place.column;
    OVER_TILE out[i * down + j * across] = sum[i][j];
}

template <int ROWS, class V>
DEVICE void product_tile_of(const Work<V>& work, Index layer, Index row, Index column) {
    const Index left = work.task.columns - column;
    if (left >= TILE_COLUMNS) return product_tile<ROWS, TILE_COLUMNS>(work, layer, row, column);
    if (left == 3) return product_tile<ROWS, 3>(work, layer, row, column);
    if (left == 2) return product_tile<ROWS, 2>(work, layer, row, column);
    product_tile<ROWS, 1>(work, layer, row, column);
}

// The tile that starts there, which is smaller at the edges.
template <class V>
DEVICE void product_tile_at(const Work<V>& work, Index layer, Index row, Index column) {
    const Index left = work.task.rows - row;
    if (left >= TILE_ROWS) return product_tile_of<TILE_ROWS>(work, layer, row, column);
    if (left == 2) return product_tile_of<2>(work, layer, row, column);
    product_tile_of<1>(work, layer, row, column);
}

template <class V>
DEVICE void products(const Work<V>& work) {
    const Index rows = work.task.rows, columns = work.task.columns;
    for (Index layer = 0; layer < work.task.layers; ++layer) {
        for (Index row = 0; row < rows; row += TILE_ROWS) {
            for (Index column = 0; column < columns; column += TILE_COLUMNS) product_tile_at(work, layer, row, column);
        }
    }
}
