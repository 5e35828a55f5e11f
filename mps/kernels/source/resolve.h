// From a recorded program and the sizes of one step to its task list. Its Python twin is program.py.
//
// A program's sizes are formulas in the charge of a sector. They are evaluated on a cyclic grid of charges, which has
// room for the sectors that exist and for a margin of empty ones, and each task is written out wherever it is not
// empty.
#pragma once
#include "tasks.h"

constexpr Index DOWN_SHIFT = 20, DOWN_CHARGE = 1 << DOWN_SHIFT;  // a charge is up + down * DOWN_CHARGE

enum Operation : Index { CONSTANT, NUMBER, BOND, ADD, MULTIPLY, START, TOTAL };

struct Shift {
    Index up, down;
};

// A node's value at a shifted charge.
struct Size {
    Index node, shift;
};

struct Node {
    Index operation, first;
    Size second;
};

constexpr int TASK_SIZES = 8, TERM_SIZES = 12;

struct TaskPattern {
    Size sizes[TASK_SIZES];
    Index option, first_term, end_term, is_per_sector;
};

struct TermPattern {
    Size sizes[TERM_SIZES];
};

// The shifts, nodes, groups, tasks and terms follow it in memory.
struct Program {
    Index bond_count, number_count, shift_count, node_count, group_count, task_count, term_count;
    Shift margin;
    Index buffer_count, output_bits;
    Index element_nodes[MOST_BUFFERS];

    const Shift* shifts() const { return reinterpret_cast<const Shift*>(this + 1); }
    const Node* nodes() const { return reinterpret_cast<const Node*>(shifts() + shift_count); }
    const Group* groups() const { return reinterpret_cast<const Group*>(nodes() + node_count); }
    const TaskPattern* tasks() const { return reinterpret_cast<const TaskPattern*>(groups() + group_count); }
    const TermPattern* terms() const { return reinterpret_cast<const TermPattern*>(tasks() + task_count); }
};

// Each bond is the number of its sectors, their charges and their sizes.
inline const Index* next_bond(const Index* bond) { return bond + 1 + 2 * bond[0]; }

inline Shift split_charge(Index charge) {
    const Index down = (charge + DOWN_CHARGE / 2) >> DOWN_SHIFT;
    return {charge - down * DOWN_CHARGE, down};
}

struct Grid {
    Shift corner;
    Index width, count;

    Index index(Shift charge) const { return charge.up - corner.up + width * (charge.down - corner.down); }
};

inline Grid grid_for(const Program& program, const Index* bond) {
    Shift low{0, 0}, high{0, 0};
    bool is_first = true;
    for (Index b = 0; b < program.bond_count; ++b, bond = next_bond(bond)) {
        for (Index i = 1; i <= bond[0]; ++i, is_first = false) {
            const Shift charge = split_charge(bond[i]);
            if (is_first) low = high = charge;
            low = {smaller(charge.up, low.up), smaller(charge.down, low.down)};
            high = {larger(charge.up, high.up), larger(charge.down, high.down)};
        }
    }
    const Shift margin = program.margin;
    const Index width = high.up - low.up + 1 + 2 * margin.up, height = high.down - low.down + 1 + 2 * margin.down;
    return {{low.up - margin.up, low.down - margin.down}, width, width * height};
}

// Each node has two periods of values, so that a shifted read never wraps.
struct Values {
    Index *offsets, *rows, count;

    Index* of(Size size) const { return rows + 2 * count * size.node + offsets[size.shift]; }
};

inline void evaluate(const Program& program, const Index* numbers, const Grid& grid, const Values& values) {
    const Index count = grid.count;
    for (Index i = 0; i < program.shift_count; ++i) {
        values.offsets[i] = ((program.shifts()[i].up + grid.width * program.shifts()[i].down) % count + count) % count;
    }
    const Index* bond = numbers + program.number_count;
    for (Index n = 0; n < program.node_count; ++n) {
        const Node node = program.nodes()[n];
        Index* __restrict out = values.rows + 2 * count * n;
        Index same = node.operation == CONSTANT ? node.first : node.operation == NUMBER ? numbers[node.first] : 0;
        if (node.operation == ADD || node.operation == MULTIPLY) {
            const Index *x = values.rows + 2 * count * node.first, *y = values.of(node.second);
            for (Index q = 0; q < count; ++q) {
                out[q] = out[q + count] = node.operation == ADD ? x[q] + y[q] : x[q] * y[q];
            }
            continue;
        }
        if (node.operation == START || node.operation == TOTAL) {
            const Index* volumes = values.of(node.second);
            for (Index q = 0; q < count; same += volumes[q++]) out[q] = out[q + count] = same;
            if (node.operation == START) continue;
        }
        for (Index q = 0; q < 2 * count; ++q) out[q] = same;
        if (node.operation == BOND) {
            for (Index i = 1; i <= bond[0]; ++i) {
                const Index q = grid.index(split_charge(bond[i]));
                out[q] = out[q + count] = bond[bond[0] + i];
            }
            bond = next_bond(bond);
        }
    }
}

template <int COUNT>
inline void fill(void* record, const Size (&sizes)[COUNT], const Values& values, Index q) {
    Index fields[COUNT];
    for (int i = 0; i < COUNT; ++i) fields[i] = values.of(sizes[i])[q];
    __builtin_memcpy(record, fields, sizeof fields);
}

// Write the task list at the start of `memory`. Returns the length that this takes, and does nothing if there is less.
inline Index resolve(const Program& program, const Index* numbers, Index* memory, Index length) {
    constexpr Index WORD = sizeof(Index), TASK = sizeof(Task) / WORD, TERM = sizeof(Term) / WORD;
    const Grid grid = grid_for(program, numbers + program.number_count);
    const Index tasks_at = Index{sizeof(TaskList)} / WORD + program.group_count * Index{sizeof(Group)} / WORD;
    const Index terms_at = tasks_at + grid.count * program.task_count * TASK;
    const Index values_at = terms_at + grid.count * program.term_count * TERM;
    const Index needed = values_at + program.shift_count + 2 * grid.count * program.node_count;
    if (needed > length) return needed;

    const Values values{memory + values_at, memory + values_at + program.shift_count, grid.count};
    evaluate(program, numbers, grid, values);
    TaskList& list = *reinterpret_cast<TaskList*>(memory);
    Group* groups = reinterpret_cast<Group*>(&list + 1);
    Task* tasks = reinterpret_cast<Task*>(memory + tasks_at);
    Term* terms = reinterpret_cast<Term*>(memory + terms_at);
    Index task_count = 0, term_count = 0;
    for (Index g = 0; g < program.group_count; ++g) {
        const Group group = program.groups()[g];
        groups[g] = {group.kernel, task_count, task_count, group.stage};
        for (Index p = group.first_task; p < group.end_task; ++p) {
            const TaskPattern& pattern = program.tasks()[p];
            const Index *layers = values.of(pattern.sizes[0]), *rows = values.of(pattern.sizes[1]);
            const Index* columns = values.of(pattern.sizes[2]);
            for (Index q = 0; q < (pattern.is_per_sector ? grid.count : 1); ++q) {
                if (!layers[q] || !rows[q] || !columns[q]) continue;
                Task& task = tasks[task_count++];
                fill(&task, pattern.sizes, values, q);
                task.option = pattern.option;
                task.first_term = term_count;
                for (Index t = pattern.first_term; t < pattern.end_term; ++t) {
                    const TermPattern& term = program.terms()[t];
                    if (values.of(term.sizes[0])[q]) fill(terms + term_count++, term.sizes, values, q);
                }
                task.end_term = term_count;
            }
        }
        groups[g].end_task = task_count;
    }
    __builtin_memmove(tasks + task_count, terms, static_cast<unsigned long>(term_count) * sizeof(Term));
    list.length = tasks_at + task_count * TASK + term_count * TERM;
    list.group_count = program.group_count;
    list.task_count = task_count;
    for (int b = 0; b < MOST_BUFFERS; ++b) list.elements[b] = values.rows[2 * grid.count * program.element_nodes[b]];
    return needed;
}
