// What CUDA gives a kernel, on one CPU thread. Each GPU thread is a fibre, which runs until a barrier or its end.
#include <setjmp.h>
#include <stdio.h>
#include <ucontext.h>

#include <utility>

#include "checked.h"

#define __CUDACC__
#define __device__
#define __global__
#define __shared__
#define __launch_bounds__(...)
#define __syncthreads() standin::wait_at(__FILE__ ":" AS_TEXT(__LINE__))
#define AS_TEXT(number) AS_TEXT_NOW(number)
#define AS_TEXT_NOW(number) #number

struct Dimensions {
    unsigned x, y, z;

    long long count() const { return 1LL * x * y * z; }
    Dimensions at(long long i) const { return {unsigned(i % x), unsigned(i / x % y), unsigned(i / x / y)}; }
};

static Dimensions gridDim, blockDim, blockIdx, threadIdx;
constexpr int SHARED_ELEMENTS = 48 * 1024 / 8;
alignas(16) Checked shared_memory[SHARED_ELEMENTS];

namespace standin {

enum Order { FORWARDS, BACKWARDS, SCATTERED };

// As in _raw.py.
struct Request {
    Dimensions grid, block;
    int order, shared_bytes;
    const char* omitted_barrier;
    char** arguments;
    long long flops, longest_thread_flops;
    const char* fault;
};

struct Fibre {
    jmp_buf state;
    Dimensions index;
    const char* barrier;  // where it waits, or null once it has ended
    long long flops;
    bool exists;
    char stack[64 * 1024];
};

static Fibre fibres[1024], *running;
static jmp_buf scheduler;
static Request* request;
static void (*body)();

// Unlike swapcontext, this makes no system call.
__attribute__((noinline)) inline void switch_to(jmp_buf to, jmp_buf from) {
    if (!_setjmp(from)) _longjmp(to, 1);
}

inline void wait_at(const char* barrier) {
    const char* omitted = request->omitted_barrier ? strstr(barrier, request->omitted_barrier) : nullptr;
    if (omitted && !strcmp(omitted, request->omitted_barrier)) return;
    running->barrier = barrier;
    switch_to(scheduler, running->state);
}

inline void serve() {
    for (;; body()) {
        running->barrier = nullptr;
        switch_to(scheduler, running->state);
    }
}

__attribute__((noinline)) inline void create(Fibre& fibre) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {}, context.uc_link = nullptr;
    context.uc_stack.ss_sp = fibre.stack, context.uc_stack.ss_size = sizeof fibre.stack;
    makecontext(&context, serve, 0);
    running = &fibre, fibre.exists = true;
    if (!_setjmp(scheduler)) setcontext(&context);
}

// Which of `count` threads or blocks comes i-th.
inline long long in_order(long long i, long long count) {
    constexpr long long PRIME = 2147483659;  // above any count, so that its multiples visit each one once
    return request->order == FORWARDS ? i : request->order == BACKWARDS ? count - 1 - i : (i + 1) * PRIME % count;
}

inline void run_block(int threads) {
    // Shared memory starts unwritten, and a margin beyond what was asked for must stay so.
    const int asked = request->shared_bytes / 8, watched = asked + 64 < SHARED_ELEMENTS ? asked + 64 : SHARED_ELEMENTS;
    for (int i = 0; i < watched; ++i) memcpy(&shared_memory[i].value, &UNWRITTEN, 8);
    for (int t = 0; t < threads; ++t) fibres[t].flops = 0;
    do {
        for (int t = 0; t < threads; ++t) {
            running = &fibres[t], threadIdx = running->index, flops_of_thread = running->flops;
            switch_to(running->state, scheduler);
            running->flops = flops_of_thread;
        }
        for (int t = 1; t < threads; ++t) {
            if (fibres[t].barrier != fibres[0].barrier) request->fault = "the threads of a block part at a barrier";
        }
    } while (fibres[0].barrier && !request->fault);

    for (int i = asked; i < watched; ++i) {
        if (memcmp(&shared_memory[i], &UNWRITTEN, 8)) request->fault = "a write beyond the block's shared memory";
    }
    if (read_unwritten && !request->fault) request->fault = "a read of memory that was never written";
    for (int t = 0; t < threads; ++t) {
        request->flops += fibres[t].flops;
        if (fibres[t].flops > request->longest_thread_flops) request->longest_thread_flops = fibres[t].flops;
    }
}

inline void run_grid(Request* launch, void (*kernel)()) {
    request = launch, body = kernel, gridDim = launch->grid, blockDim = launch->block, read_unwritten = false;
    const int threads = int(blockDim.count());
    for (int t = 0; t < threads; ++t) {
        if (!fibres[t].exists || fibres[t].barrier) create(fibres[t]);  // a fault may have left it waiting
        fibres[t].index = blockDim.at(in_order(t, threads));
    }
    for (long long b = 0; b < gridDim.count() && !launch->fault; ++b) {
        blockIdx = gridDim.at(in_order(b, gridDim.count()));
        run_block(threads);
    }
}

template <class... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), std::index_sequence<I...>) {
    kernel(*reinterpret_cast<Parameters*>(request->arguments[I])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...)) {
    call(kernel, std::index_sequence_for<Parameters...>{});
}

// A parameter as "pointer", or as NumPy's kind and size.
template <class Parameter>
int describe_one(char* text) {
    if (std::is_pointer_v<Parameter>) return sprintf(text, "pointer ");
    const char kind = std::is_integral_v<Parameter> ? 'i' : std::is_same_v<Parameter, Checked> ? 'f' : 'V';
    return sprintf(text, "%c%zu ", kind, sizeof(Parameter));
}

template <class... Parameters>
void describe(void (*)(Parameters...), char* text) {
    ((text += describe_one<Parameters>(text)), ...);
}

}  // namespace standin

#define EXPORT(name)                                                               \
    extern "C" void describe_##name(char* text) { standin::describe(name, text); } \
    extern "C" void launch_##name(standin::Request* request) {                     \
        standin::run_grid(request, [] { standin::call(name); });                   \
    }

#define double Checked
