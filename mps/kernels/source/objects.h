// Reading the arguments of a step straight from Python's objects, which in Python takes longer than a small step.
//
// The caller holds the interpreter's lock. Only its stable interface is used, and through addresses that cpu.py hands
// over, so one library serves every version and needs no Python to be built.
#pragma once
#include <sys/types.h>

#include "formula.h"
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
    Object* (*call)(Object*, const char*, ...);
    int (*append)(Object*, Object*);
    void (*release)(Object*);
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

// Note where the `array` of buffer `b` lies. Returns whether it fits.
inline bool locate(const Python& python, const TaskList& list, Object* array, Index b, Batch& batch) {
    View view;
    if (python.get_view(array, &view, WITH_FORMAT_AND_STRIDES)) {
        python.clear_error();
        return false;
    }
    const bool is_fit = fits(view, batch.packs, list.elements[b], batch.lanes);
    if (is_fit) batch.buffers[b] = {reinterpret_cast<Index>(view.address), view.strides[0]};
    python.release_view(&view);
    return is_fit;
}

// The same for a tuple of `arrays`, which are the buffers from 1 on.
inline bool locate(const Python& python, const TaskList& list, Object* arrays, Batch& batch) {
    batch.buffer_count = 1 + python.tuple_size(arrays);
    for (Index b = 1; b < batch.buffer_count; ++b) {
        if (!locate(python, list, python.tuple_item(arrays, b - 1), b, batch)) return false;
    }
    return true;
}

// The same for a tuple of `inputs`. The function `empty` takes a shape, and makes the `outputs`, a list.
inline bool provide(const Python& python, const Program& program, const TaskList& list, Object* inputs, Object* empty,
                    Object* outputs, Batch& batch) {
    const ssize_t input_count = program.buffer_count - 1 - __builtin_popcountll(program.output_bits);
    if (python.tuple_size(inputs) != input_count) return false;
    batch.buffer_count = program.buffer_count;
    for (Index b = 1, taken = 0; b < batch.buffer_count; ++b) {
        Object* array;
        if (program.output_bits >> b & 1) {
            array = python.call(empty, "((LLL))", batch.packs, list.elements[b], batch.lanes);
            if (!array) return false;
            const bool is_listed = python.append(outputs, array) == 0;
            python.release(array);
            if (!is_listed) return false;
        } else {
            array = python.tuple_item(inputs, taken++);
        }
        if (!locate(python, list, array, b, batch)) return false;
    }
    return true;
}

// Describe a tuple of `arrays`, which broadcast to the shape of the last. Returns false if Python has raised an error.
inline bool describe(const Python& python, Object* arrays, Operands& operands) {
    for (ssize_t a = 0; a < python.tuple_size(arrays); ++a) {
        View view;
        if (python.get_view(python.tuple_item(arrays, a), &view, WITH_FORMAT_AND_STRIDES)) return false;
        Operand& operand = operands.arrays[a];
        operand.address = reinterpret_cast<Index>(view.address);
        operand.is_truth = view.item_bytes == 1;
        for (int axis = 0; axis < AXES; ++axis) {
            const int own = axis + view.rank - AXES;
            operands.shape[axis] = own < 0 ? 1 : view.shape[own];
            operand.byte_strides[axis] = operands.shape[axis] > 1 ? view.strides[own] : 0;
        }
        python.release_view(&view);
    }
    return true;
}
