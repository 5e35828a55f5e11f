// Reading the arguments of a step straight from Python's objects, which in Python takes longer than a small step.
//
// The caller holds the interpreter's lock. Only its stable interface is used, and through addresses that cpu.py hands
// over, so one library serves every version and needs no Python to be built.
#pragma once
#include <sys/types.h>

#include "resolve.h"

struct Object;

// Python's Py_buffer.
struct View {
    void* address;
    Object* owner;
    ssize_t bytes, item_bytes;
    int is_read_only, rank;
    const char* format;
    const ssize_t *shape, *strides, *suboffsets;
    void* internal;
};

constexpr int WITH_FORMAT_AND_STRIDES = 0x1c;

// In the order of `_PYTHON_FUNCTIONS` in cpu.py.
struct Python {
    ssize_t (*tuple_size)(Object*);
    Object* (*tuple_item)(Object*, ssize_t);
    ssize_t (*dict_size)(Object*);
    int (*dict_next)(Object*, ssize_t*, Object**, Object**);
    long long (*as_integer)(Object*);
    int (*get_view)(Object*, View*, int);
    void (*release_view)(View*);
    void (*clear_error)();
};

constexpr Index REFUSED = -1;

// As `resolve`, for a tuple of dictionaries and a tuple of integers. Their words lie at the end of `memory`.
inline Index resolve(const Python& python, const Program& program, Object* bonds, Object* numbers, Index* memory,
                     Index length) {
    if (python.tuple_size(bonds) != program.bond_count) return REFUSED;
    if (python.tuple_size(numbers) != program.number_count) return REFUSED;
    Index count = program.number_count;
    for (ssize_t b = 0; b < program.bond_count; ++b) {
        const Index sectors = python.dict_size(python.tuple_item(bonds, b));
        if (sectors < 0) return REFUSED;
        count += 1 + 2 * sectors;
    }
    if (count > length) return count;

    Index *const arguments = memory + (length - count), *next = arguments;
    for (ssize_t n = 0; n < program.number_count; ++n, ++next) {
        *next = python.as_integer(python.tuple_item(numbers, n));
        if (*next < 0) return REFUSED;
    }
    for (ssize_t b = 0; b < program.bond_count; ++b) {
        Object *const bond = python.tuple_item(bonds, b), *charge, *size;
        const Index sectors = *next++ = python.dict_size(bond);
        for (ssize_t position = 0; python.dict_next(bond, &position, &charge, &size); ++next) {
            next[0] = python.as_integer(charge);
            next[sectors] = python.as_integer(size);
            if (next[sectors] < 0) return REFUSED;
        }
        next += sectors;
    }
    return count + resolve(program, arguments, memory, length - count);
}

// Whether it has the shape (packs, elements, lanes), and packs that are contiguous and aligned.
inline bool fits(const View& view, Index packs, Index elements, Index lanes) {
    constexpr Index NUMBER_BYTES = sizeof(double);
    const Index width = lanes * NUMBER_BYTES;
    if (view.rank != 3 || view.format[0] != 'd' || view.format[1]) return false;
    if (view.shape[0] != packs || view.shape[1] != elements || view.shape[2] != lanes) return false;
    if (!elements) return true;
    if ((elements > 1 && view.strides[1] != width) || (lanes > 1 && view.strides[2] != NUMBER_BYTES)) return false;
    return reinterpret_cast<Index>(view.address) % width == 0 && (packs == 1 || view.strides[0] % width == 0);
}

// Note where a tuple of `arrays` lies, which are the buffers from 1 on. Returns whether they all fit.
inline bool locate(const Python& python, const TaskList& list, Object* arrays, Batch& batch) {
    batch.buffer_count = 1 + python.tuple_size(arrays);
    for (Index b = 1; b < batch.buffer_count; ++b) {
        View view;
        if (python.get_view(python.tuple_item(arrays, b - 1), &view, WITH_FORMAT_AND_STRIDES)) {
            python.clear_error();
            return false;
        }
        const bool is_fit = fits(view, batch.packs, list.elements[b], batch.lanes);
        if (is_fit) batch.buffers[b] = {reinterpret_cast<Index>(view.address), view.strides[0]};
        python.release_view(&view);
        if (!is_fit) return false;
    }
    return true;
}
