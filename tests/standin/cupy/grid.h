// What CUDA gives a kernel, and a launch as a loop. It serves kernels that have no barriers.
#include <math.h>
#include <stdio.h>
#include <string.h>

#include <tuple>
#include <type_traits>

#define __CUDACC__
#define __device__
#define __global__

struct Dimensions {
    unsigned x, y, z;
};

static thread_local Dimensions gridDim, blockDim, blockIdx, threadIdx;

// Each parameter as "pointer", or as NumPy's kind and size.
template <class... Parameters>
void describe(void (*)(Parameters...), char* text) {
    ((text += std::is_pointer_v<Parameters> ? sprintf(text, "pointer ")
                                            : sprintf(text, "%c%zu ",
                                                      std::is_class_v<Parameters>      ? 'V'
                                                      : std::is_integral_v<Parameters> ? 'i'
                                                                                       : 'f',
                                                      sizeof(Parameters))),
     ...);
}

// Backwards, which exposes a thread that relies on an earlier one.
#define OVER(index, sizes)                      \
    for (index.z = sizes.z; index.z-- > 0;)     \
        for (index.y = sizes.y; index.y-- > 0;) \
            for (index.x = sizes.x; index.x-- > 0;)

template <class... Parameters>
void launch_over_grid(void (*kernel)(Parameters...), const Dimensions* sizes, char** values) {
    std::tuple<Parameters...> arguments;
    std::apply([&](auto&... argument) { (memcpy(&argument, *values++, sizeof argument), ...); }, arguments);
    gridDim = sizes[0], blockDim = sizes[1];
    OVER(blockIdx, gridDim) OVER(threadIdx, blockDim) std::apply(kernel, arguments);
}
#undef OVER

#define EXPORT(name)                                                      \
    extern "C" void describe_##name(char* text) { describe(name, text); } \
    extern "C" void launch_##name(const Dimensions* sizes, char** values) { launch_over_grid(name, sizes, values); }
