// A double that counts its arithmetic, and notices when it is read from memory that was never written.
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

constexpr uint64_t UNWRITTEN = 0x7ff8dead0000beef;  // a NaN that no arithmetic makes; _array.py has it too

static long long flops_of_thread;
static bool read_unwritten;

struct Checked {
    double value;

    Checked() = default;
    constexpr Checked(double x) : value(x) {}
    Checked(const Checked& other) : value(other.read()) {}
    Checked& operator=(const Checked& other) { return value = other.read(), *this; }
    explicit operator long long() const { return static_cast<long long>(read()); }
    explicit operator int() const { return isnan(read()) ? 0 : static_cast<int>(value); }  // as a card does

    double read() const {
        uint64_t bits;
        memcpy(&bits, &value, sizeof bits);
        if (__builtin_expect(bits == UNWRITTEN, 0)) read_unwritten = true;
        return value;
    }
};

#define ARITHMETIC(sign)                                               \
    inline Checked operator sign(const Checked& x, const Checked& y) { \
        return ++flops_of_thread, x.read() sign y.read();              \
    }                                                                  \
    inline Checked& operator sign## = (Checked & x, const Checked& y) { return x = x sign y; }
#define COMPARISON(sign) \
    inline bool operator sign(const Checked& x, const Checked& y) { return x.read() sign y.read(); }
#define FUNCTION(name) \
    inline Checked name(const Checked& x) { return ++flops_of_thread, name(x.read()); }

// clang-format off
ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/)
COMPARISON(<) COMPARISON(<=) COMPARISON(>) COMPARISON(>=) COMPARISON(==) COMPARISON(!=)
FUNCTION(sqrt) FUNCTION(fabs) FUNCTION(exp) FUNCTION(log) FUNCTION(sin) FUNCTION(cos) FUNCTION(tan)
inline Checked operator-(const Checked& x) { return -x.read(); }
inline Checked pow(const Checked& x, const Checked& y) { return ++flops_of_thread, pow(x.read(), y.read()); }
// clang-format on
