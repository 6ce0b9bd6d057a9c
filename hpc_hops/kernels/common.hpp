// What all kernels share: the encoding of a state k, the rows, the baths, and the choice of instruction set.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>
#include <vector>

#include "binding.hpp"

#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))

using Int = int64_t;
using Word = uint32_t;
using Complex = std::complex<double>;
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));  // One AVX2 register.

// The key of a state has one word for each occupied mode, in rising order, and is padded with EMPTY.
// hierarchy/rows.py explains the order that this gives.
constexpr Word EMPTY = 0xFFFFFFFF;
constexpr int QUANTA_BITS = 12;  // The other 20 bits of a word number the mode.
constexpr Int MAX_QUANTA = (1 << QUANTA_BITS) - 1;

// The bins of frequency in which a row's weight is kept. In single precision they fill two AVX2 registers.
constexpr int BINS = 16;

INLINE Int mode_of(Word word) { return word >> QUANTA_BITS; }
INLINE Int quanta_of(Word word) { return MAX_QUANTA - (word & MAX_QUANTA); }
INLINE Word make_word(Int mode, Int quanta) { return Word(mode << QUANTA_BITS | (MAX_QUANTA - quanta)); }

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
    Keeper keeper;

    const Word *key(Int state) const { return keys + state * width; }
    Int size() const { return offsets[states]; }
};

// The baths, each a coupling operator L with its modes, laid out as ladder terms: one for each mode and each entry of its L.
// hierarchy/ladder_terms.py explains the arrays.
struct Baths {
    Int site_count, mode_count, mask_bytes;
    const int32_t *mode_baths;
    const Int *mode_offsets;
    const int32_t *mode_terms;
    const Int *site_offsets;
    const int32_t *sites, *ends, *modes;
    const Complex *squares;  // of the weights
    Keeper keeper;
};

// A row's mask has two bits for each ladder term of its site: whether its child is in the set, and whether its parent is.
constexpr Int TERMS_PER_BYTE = 4;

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
