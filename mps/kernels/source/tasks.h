// The list of tasks that tells each kernel which blocks to work on. Its Python twin is program.py.
#pragma once
#include "device.h"

constexpr int MOST_BUFFERS = 16;

enum Kernel : Index { PRODUCTS, COPY, NORMALISE, EIGH, DAVIDSON, SELECT };

// A stack of matrices within a buffer: its start, and its strides.
struct Place {
    Index buffer, offset, layer, row, column;
};

struct Term {
    Index inner, sign;
    Place left, right;
};

// One task owns one output block, so nothing needs atomics.
struct Task {
    Index layers, rows, columns;
    Place out;
    Index option, first_term, end_term;
};

// The tasks of one kernel in one stage. A task waits only for those of earlier stages.
struct Group {
    Index kernel, first_task, end_task, stage;
};

// The groups, the tasks and the terms follow it in memory.
struct TaskList {
    Index length, group_count, task_count;
    Index elements[MOST_BUFFERS];

    DEVICE const Group* groups() const { return reinterpret_cast<const Group*>(this + 1); }
    DEVICE const Task* tasks() const { return reinterpret_cast<const Task*>(groups() + group_count); }
    DEVICE const Term* terms() const { return reinterpret_cast<const Term*>(tasks() + task_count); }
};

// The memory of a batch.
struct Batch {
    Index packs, lanes, buffer_count;
    Buffer buffers[MOST_BUFFERS];
};

// The elements that the task of an eigenproblem brings to work in. recorder.py has it too.
DEVICE Index eigh_workspace(Index n) { return n * (3 * n + 14); }

template <class V>
struct Vector {
    V* data;

    DEVICE V& operator[](Index i) const { return data[i * spacing()]; }
    DEVICE Vector operator+(Index i) const { return {data + i * spacing()}; }
};

// One task as one pack sees it.
template <class V>
struct Work {
    const Task& task;
    const Term* terms;
    Starts<V> buffers;

    DEVICE const Term* begin() const { return terms + task.first_term; }
    DEVICE const Term* end() const { return terms + task.end_term; }
    DEVICE Vector<V> at(const Place& place, Index layer = 0) const {
        return Vector<V>{buffers[place.buffer]} + (place.offset + layer * place.layer);
    }
};
