// The entry points on a CPU. This file is built once for each instruction set, with its own LANES.
#ifdef __x86_64__
#include <cpuid.h>
#endif
#include <sched.h>

#include "blas.h"
#include "davidson.h"
#include "formula.h"
#include "products.h"
#include "resolve.h"

namespace {

bool handed_over(Index, const Work<Pack>&, const Blas*) { return false; }

bool handed_over(Index kernel, const Work<double>& work, const Blas* blas) {
    return blas && ((kernel == PRODUCTS && products(work, *blas)) || (kernel == EIGH && eigh(work, *blas)));
}

// One step, as one pack sees it.
template <class V>
struct Step {
    const Table& table;
    const Blas* blas;
    V* starts[MOST_BUFFERS];

    Step(const Table& tasks, const Buffer* buffers, Index buffer_count, const Blas* routines, Index pack)
        : table(tasks), blas(routines) {
        for (Index b = 0; b < buffer_count; ++b) {
            starts[b] = reinterpret_cast<V*>(buffers[b].address + pack * buffers[b].pack_bytes);
        }
    }

    void run(Index kernel, Index task) const {
        const Work<V> work{table.tasks()[task], table.terms(), starts};
        if (handed_over(kernel, work, blas)) return;
        if (kernel == PRODUCTS) products(work);
        if (kernel == COPY) copy(work);
        if (kernel == NORMALISE) normalise(work);
        if (kernel == EIGH) eigh(work);
        if (kernel == DAVIDSON) davidson(work);
        if (kernel == SELECT) select(work);
    }
};

// A pack goes through all the launches before the next one starts, so its scratch memory stays in the cache.
template <class V>
void run(const Table& table, const Buffer* buffers, Index buffer_count, const Blas* blas, Index first, Index end) {
    for (Index pack = first; pack < end; ++pack) {
        const Step<V> step(table, buffers, buffer_count, blas, pack);
        for (Index l = 0; l < table.launch_count; ++l) {
            const Launch launch = table.launches()[l];
            for (Index task = launch.first_task; task < launch.end_task; ++task) step.run(launch.kernel, task);
        }
    }
}

// The tasks of a step, for several threads to take in turn. An entry for each task follows it in memory.
struct Queue {
    struct Entry {
        Index task, kernel, in_earlier_stages;
    };
    Index taken, finished;

    const Entry* entries() const { return reinterpret_cast<const Entry*>(this + 1); }
};

void share(const Step<double>& step, Queue& queue) {
    for (Index next; (next = __atomic_fetch_add(&queue.taken, 1, __ATOMIC_RELAXED)) < step.table.task_count;) {
        const Queue::Entry entry = queue.entries()[next];
        while (__atomic_load_n(&queue.finished, __ATOMIC_ACQUIRE) < entry.in_earlier_stages) sched_yield();
        step.run(entry.kernel, entry.task);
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

Index mps_resolve(const Program* program, const Index* numbers, Index* memory, Index length) {
    return resolve(*program, numbers, memory, length);
}

void mps_run(const Table* table, const Buffer* buffers, Index buffer_count, const Blas* blas, Index first, Index end,
             Index lanes) {
    (lanes == 1 ? run<double> : run<Pack>)(*table, buffers, buffer_count, blas, first, end);
}

// Each of the threads that share one member's step calls this.
void mps_share(const Table* table, const Buffer* buffers, Index buffer_count, const Blas* blas, Index member,
               Queue* queue) {
    share(Step<double>(*table, buffers, buffer_count, blas, member), *queue);
}

void mps_evaluate(const Formula* formula, const Operands* operands) {
    for (Index first = 0; first < operands->count(); first += CHUNK) evaluate(*formula, *operands, first);
}
}
#pragma GCC visibility pop
