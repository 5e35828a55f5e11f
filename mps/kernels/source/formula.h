// An elementwise formula over broadcast arrays, in one pass. formula.py writes its instructions.
#pragma once
#include "device.h"

constexpr int MOST_OPERANDS = 16, MOST_REGISTERS = 96, AXES = 3;

// clang-format off
enum Function : Index {
    LOAD, STORE, LITERAL, PLUS, MINUS, TIMES, OVER, BELOW, AT_MOST, EQUAL, MAXIMUM, MINIMUM, WHERE,
    ABSOLUTE, SIGN, SQRT, EXP, LOG, SIN, COS, TAN, POWER
};
// clang-format on

// `out` and `in` are registers, except that LOAD reads the operand `in[0]`, and STORE writes the operand `out`.
struct Instruction {
    Index function, out, in[3];
    double literal;
};

// The instructions follow it in memory.
struct Formula {
    Index length;

    DEVICE const Instruction* begin() const { return reinterpret_cast<const Instruction*>(this + 1); }
    DEVICE const Instruction* end() const { return begin() + length; }
};

// An array of doubles or of one-byte truth values. In registers, truth is 1 or 0.
struct Operand {
    Index address, is_truth, byte_strides[AXES];
};

struct Operands {
    Index shape[AXES];
    Operand arrays[MOST_OPERANDS];

    DEVICE Index count() const { return shape[0] * shape[1] * shape[2]; }
};

#define EACH(expression)                                   \
    for (int i = 0; i < count; ++i) out[i] = (expression); \
    break

// Evaluate up to CHUNK elements from `first` on.
DEVICE void evaluate(const Formula& formula, const Operands& operands, Index first) {
    const Index left = operands.count() - first;
    const int count = static_cast<int>(left < CHUNK ? left : CHUNK);
    Index position[AXES][CHUNK];
    Index plane = first / operands.shape[2] / operands.shape[1], row = first / operands.shape[2] % operands.shape[1];
    for (Index i = 0, column = first % operands.shape[2]; i < count; ++i) {
        position[0][i] = plane, position[1][i] = row, position[2][i] = column;
        if (++column < operands.shape[2]) continue;
        column = 0;
        if (++row == operands.shape[1]) row = 0, ++plane;
    }
    double registers[MOST_REGISTERS][CHUNK];
    for (const Instruction& step : formula) {
        if (step.function == LOAD || step.function == STORE) {
            const bool loads = step.function == LOAD;
            const Operand array = operands.arrays[loads ? step.in[0] : step.out];
            double* values = registers[loads ? step.out : step.in[0]];
            for (int i = 0; i < count; ++i) {
                Index address = array.address;
                for (int axis = 0; axis < AXES; ++axis) address += position[axis][i] * array.byte_strides[axis];
                unsigned char* truth = reinterpret_cast<unsigned char*>(address);
                double* number = reinterpret_cast<double*>(address);
                if (loads) values[i] = array.is_truth ? *truth != 0 : *number;
                if (!loads && array.is_truth) *truth = values[i] != 0;
                if (!loads && !array.is_truth) *number = values[i];
            }
            continue;
        }
        double* __restrict out = registers[step.out];
        const double *x = registers[step.in[0]], *y = registers[step.in[1]], *z = registers[step.in[2]];
        // clang-format off
        switch (step.function) {
            case LITERAL: EACH(step.literal);
            case PLUS: EACH(x[i] + y[i]);
            case MINUS: EACH(x[i] - y[i]);
            case TIMES: EACH(x[i] * y[i]);
            case OVER: EACH(x[i] / y[i]);
            case BELOW: EACH(x[i] < y[i] ? 1.0 : 0.0);
            case AT_MOST: EACH(x[i] <= y[i] ? 1.0 : 0.0);
            case EQUAL: EACH(x[i] == y[i] ? 1.0 : 0.0);
            case MAXIMUM: EACH(x[i] > y[i] || x[i] != x[i] ? x[i] : y[i]);
            case MINIMUM: EACH(x[i] < y[i] || x[i] != x[i] ? x[i] : y[i]);
            case WHERE: EACH(x[i] != 0 ? y[i] : z[i]);
            case ABSOLUTE: EACH(fabs(x[i]));
            case SIGN: EACH(x[i] > 0 ? 1.0 : x[i] < 0 ? -1.0 : x[i]);
            case SQRT: EACH(root(x[i]));
            case EXP: EACH(exp(x[i]));
            case LOG: EACH(log(x[i]));
            case SIN: EACH(sin(x[i]));
            case COS: EACH(cos(x[i]));
            case TAN: EACH(tan(x[i]));
            case POWER: EACH(pow(x[i], y[i]));
        }
        // clang-format on
    }
}
