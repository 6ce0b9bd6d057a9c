// What all kernels share: the encoding of a state k, and the choice of instruction set.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>
#include <vector>

#define KERNEL extern "C" __attribute__((visibility("default"))) Int
#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))

using Int = int64_t;
using Word = uint32_t;
using Complex = std::complex<double>;

// The key of a state has one word for each occupied mode, in rising order, and is padded with EMPTY.
// hierarchy/rows.py explains the order that this gives.
constexpr Word EMPTY = 0xFFFFFFFF;
constexpr Int MAX_QUANTA = 4095;

INLINE Int mode_of(Word word) { return word >> 12; }
INLINE Int quanta_of(Word word) { return MAX_QUANTA - (word & MAX_QUANTA); }
INLINE Word make_word(Int mode, Int quanta) { return Word(mode << 12 | (MAX_QUANTA - quanta)); }

INLINE int compare(const Word *a, const Word *b, Int width) {
    for (Int i = 0; i < width; ++i) {
        if (a[i] != b[i]) return a[i] < b[i] ? -1 : 1;
        if (a[i] == EMPTY) break;
    }
    return 0;
}

// A rank's rows: state s has the rows offsets[s] to offsets[s + 1], whose sites rise.
struct Rows {
    Int states, width;
    const Word *keys;
    const Int *offsets;
    const int32_t *sites;

    const Word *key(Int state) const { return keys + state * width; }
};

// Run an inlined loop with AVX2 and FMA where the processor has them, so that one build serves every node.
// Denormal numbers, which cost some processors a hundred cycles each, count as zero while it runs.
#if defined(__x86_64__)
#include <xmmintrin.h>
template <class Loop> __attribute__((target("avx2,fma"))) void with_avx2(Loop &loop) { loop(); }
template <class Loop> void vectorised(Loop loop) {
    unsigned flags = _mm_getcsr();
    _mm_setcsr(flags | 0x8040);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) with_avx2(loop);
    else loop();
    _mm_setcsr(flags);
}
#else
template <class Loop> void vectorised(Loop loop) { loop(); }
#endif
