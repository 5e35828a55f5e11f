// The entry points on a CPU. This file is built once for each instruction set, with its own LANES.
#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "blas.h"
#include "formula.h"
#include "kernels.h"
#include "resolve.h"

namespace {

bool handed_over(Index, const Work<Pack>&, const Blas*) { return false; }

bool handed_over(Index kernel, const Work<double>& work, const Blas* blas) {
    return blas && ((kernel == PRODUCTS && products(work, *blas)) || (kernel == EIGH && eigh(work, *blas)));
}

// A pack goes through all the launches before the next one starts, so its scratch memory stays in the cache.
template <class V>
void run(const Table& table, const Buffer* buffers, Index buffer_count, Index first, Index end, const Blas* blas) {
    for (Index pack = first; pack < end; ++pack) {
        V* starts[MOST_BUFFERS];
        for (Index b = 0; b < buffer_count; ++b) {
            starts[b] = reinterpret_cast<V*>(buffers[b].address + pack * buffers[b].pack_bytes);
        }
        for (Index l = 0; l < table.launch_count; ++l) {
            const Launch launch = table.launches()[l];
            for (Index t = launch.first_task; t < launch.end_task; ++t) {
                const Work<V> work{table.tasks()[t], table.terms(), starts, 0, 1};
                if (!handed_over(launch.kernel, work, blas)) perform(launch.kernel, work);
            }
        }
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

void mps_run(const Table* table, const Buffer* buffers, Index buffer_count, Index first, Index end, Index lanes,
             const Blas* blas) {
    (lanes == 1 ? run<double> : run<Pack>)(*table, buffers, buffer_count, first, end, blas);
}

void mps_evaluate(const Formula* formula, const Operands* operands) {
    for (Index first = 0; first < operands->count(); first += CHUNK) evaluate(*formula, *operands, first);
}
}
#pragma GCC visibility pop
