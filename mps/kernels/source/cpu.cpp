// The entry points on a CPU. This file is built once for each instruction set, with its own LANES.
#ifdef __x86_64__
#include <cpuid.h>
#endif
#include <sched.h>

#include "blas.h"
#include "cut.h"
#include "davidson.h"
#include "formula.h"
#include "objects.h"
#include "products.h"

namespace {

bool handed_over(Index, const Work<Pack>&, const Blas*) { return false; }

bool handed_over(Index kernel, const Work<double>& work, const Blas* blas) {
    return blas && ((kernel == PRODUCTS && products(work, *blas)) || (kernel == EIGH && eigh(work, *blas)));
}

// One step, as one pack sees it.
template <class V>
struct Step {
    const TaskList& list;
    const Blas* blas;
    V* starts[MOST_BUFFERS];

    Step(const TaskList& tasks, const Batch& batch, const Blas* routines, Index pack) : list(tasks), blas(routines) {
        for (Index b = 0; b < batch.buffer_count; ++b) {
            starts[b] = reinterpret_cast<V*>(batch.buffers[b].address + pack * batch.buffers[b].pack_bytes);
        }
    }

    void run(Index kernel, Index task) const {
        const Work<V> work{list.tasks()[task], list.terms(), starts};
        if (handed_over(kernel, work, blas)) return;
        if (kernel == PRODUCTS) products(work);
        if (kernel == COPY) copy(work);
        if (kernel == NORMALISE) normalise(work);
        if (kernel == EIGH) eigh(work);
        if (kernel == DAVIDSON) davidson(work);
        if (kernel == SELECT) select(work);
    }
};

// A pack goes through all the groups before the next one starts, so its scratch memory stays in the cache.
template <class V>
void run(const TaskList& list, const Batch& batch, const Blas* blas, Index first, Index end) {
    for (Index pack = first; pack < end; ++pack) {
        const Step<V> step(list, batch, blas, pack);
        for (Index g = 0; g < list.group_count; ++g) {
            const Group group = list.groups()[g];
            for (Index task = group.first_task; task < group.end_task; ++task) step.run(group.kernel, task);
        }
    }
}

// What small steps need beside their arguments. cpu.py writes it.
struct Launcher {
    Python python;
    Index packs, lanes, word_count, most_elements;
    Index* words;

    // It follows the words of the task list, and has one vector to spare for its alignment.
    Buffer scratch() const {
        const Index width = lanes * Index{sizeof(double)}, start = reinterpret_cast<Index>(words + word_count);
        return {(start + width - 1) / width * width, 0};
    }
};

bool is_small(const TaskList& list, const Launcher& launcher) {
    Index elements = 0;
    for (const Index more : list.elements) elements += more;
    return elements * launcher.packs * launcher.lanes <= launcher.most_elements;
}

// The tasks of a step, for several threads to take in turn. An item for each task follows it in memory.
struct Queue {
    struct Item {
        Index task, kernel, in_earlier_stages;
    };
    Index taken, finished;

    const Item* items() const { return reinterpret_cast<const Item*>(this + 1); }
};

void share(const Step<double>& step, Queue& queue) {
    for (Index next; (next = __atomic_fetch_add(&queue.taken, 1, __ATOMIC_RELAXED)) < step.list.task_count;) {
        const Queue::Item item = queue.items()[next];
        while (__atomic_load_n(&queue.finished, __ATOMIC_ACQUIRE) < item.in_earlier_stages) sched_yield();
        step.run(item.kernel, item.task);
        __atomic_fetch_add(&queue.finished, 1, __ATOMIC_RELEASE);
    }
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

Index mps_source_digest() { return SOURCE_DIGEST; }

// 2 if the processor and the system support AVX-512, 1 for AVX2 with FMA, and else 0.
Index mps_instruction_level() {
#ifdef __x86_64__
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_AVX) || !(c & bit_FMA)) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & 0x06) != 0x06 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return 0;
    return (saved & 0xe0) == 0xe0 && (b & bit_AVX512F) && (b & bit_AVX512DQ) && (b & bit_AVX512VL) ? 2 : 1;
#else
    return 0;
#endif
}

Index mps_resolve(const Python* python, const Program* program, Object* bonds, Object* numbers, Index* memory,
                  Index length) {
    return resolve(*python, *program, bonds, numbers, memory, length);
}

Index mps_locate(const Python* python, const TaskList* list, Object* arrays, Batch* batch) {
    return locate(*python, *list, arrays, *batch);
}

void mps_run(const TaskList* list, const Batch* batch, const Blas* blas, Index first, Index end) {
    (batch->lanes == 1 ? run<double> : run<Pack>)(*list, *batch, blas, first, end);
}

// All of a small step in one call. Returns whether it has run, which it has not if it is large or anything is amiss.
Index mps_launch(const Launcher* launcher, const Program* program, Object* arguments) {
    enum { BONDS, NUMBERS, INPUTS, EMPTY, OUTPUTS };
    const Python& python = launcher->python;
    const auto argument = [&](ssize_t place) { return python.tuple_item(arguments, place); };
    const Index room = launcher->word_count;
    const Index needed = resolve(python, *program, argument(BONDS), argument(NUMBERS), launcher->words, room);
    const TaskList& list = *reinterpret_cast<const TaskList*>(launcher->words);
    if (needed == REFUSED || needed > room || !is_small(list, *launcher)) return false;
    Batch batch{launcher->packs, launcher->lanes, 0, {launcher->scratch()}};
    if (!provide(python, *program, list, argument(INPUTS), argument(EMPTY), argument(OUTPUTS), batch)) return false;
    mps_run(&list, &batch, nullptr, 0, batch.packs);
    return true;
}

// Each of the threads that share one member's step calls this.
void mps_share(const TaskList* list, const Batch* batch, const Blas* blas, Index member, Queue* queue) {
    share(Step<double>(*list, *batch, blas, member), *queue);
}

// Returns the number of pieces, and writes that of the launches before the first of them.
Index mps_cut(const TaskList* list, Index packs, Index lanes, Index* launches, Piece* pieces, Index room) {
    Cutter cutter(*list, packs, lanes, reinterpret_cast<Launch*>(launches + 1), pieces, room);
    cutter.cut_step();
    launches[0] = cutter.launch_count;
    return cutter.piece_count;
}

void mps_evaluate(const Python* python, const Formula* formula, Object* arrays) {
    Operands operands;
    if (!describe(*python, arrays, operands)) return;
    for (Index first = 0; first < operands.count(); first += CHUNK) evaluate(*formula, operands, first);
}
}
#pragma GCC visibility pop
