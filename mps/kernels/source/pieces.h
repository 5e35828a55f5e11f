// What cut.h, on the host, tells the kernels of a GPU. Its Python twin is gpu.py.
#pragma once
#include "products.h"

constexpr int WARP = 32, MOST_THREADS = 256;
constexpr int MOST_SHARED_ELEMENTS = 48 * 1024 / 8;  // what every card gives a block unasked

// The entry points of cuda.cu. Each has its own registers and its own shape of block.
enum Entry : int { PRODUCTS_ENTRY, VECTORS_ENTRY, EIGH_ENTRY };

// What the threads of a block do with a task.
enum Mapping : int {
    WHOLE,     // they share all of it
    TILES,     // each keeps tiles of the output in its registers, one after the other
    ELEMENTS,  // each takes single elements of the output
    SUMS,      // they share the sum for one element
    // They load panels of the operands into shared memory, for a square of the output that has so many rows.
    PANELS_OF_16,
    PANELS_OF_24,
    PANELS_OF_32,
    PANELS_OF_40
};

// The part of a task that one block does. A WHOLE piece of the index 1 is followed by another, for the same block.
struct alignas(16) Piece {
    int task, kernel, mapping, index;
};

// The threads of a block of products form a square, and a step of their panels is as deep as that square is wide.
constexpr int SIDE = 8, PRODUCT_THREADS = SIDE * SIDE;
constexpr int TURNS = 4;  // the tiles or elements of one thread in a piece, which share the cost of finding the task

// The rows, and the columns, of the sums that one thread keeps.
template <int MAPPING>
constexpr int PANEL_TILE = MAPPING - PANELS_OF_16 + 2;

// Two numbers that one instruction moves.
struct alignas(16) Pair {
    double numbers[2];
};

// In pairs, from one value of the summed index to the next. The spare one spreads a store over the memory banks.
template <int TILE>
constexpr int PANEL_PITCH = (TILE + 1) / 2 * SIDE + 1;

constexpr int MOST_ROWS_FOR_ONE_THREAD = 8;  // of an eigenproblem; linalg.py has it too
constexpr int SUM_ELEMENTS_PER_THREAD = 2;   // of shared memory, for `Threads::total`
