// Searching, sorting and joining sets of rows.
#include "common.hpp"

namespace {

// The first state whose key is not below `key`, found by doubling steps away from `hint`.
Int lower_bound(const Rows &rows, const Word *key, Int hint) {
    auto below = [&](Int state) { return compare(rows.key(state), key, rows.width) < 0; };
    Int low = hint, high = hint;
    for (Int step = 1; high < rows.states && below(high); step *= 2) {
        low = high + 1;
        high = std::min(rows.states, high + step);
    }
    if (high == hint)
        for (Int step = 1; low > 0 && !below(low - 1); step *= 2) {
            high = low - 1;
            low = std::max<Int>(0, low - 1 - step);
        }
    while (low < high) {
        Int middle = (low + high) / 2;
        if (below(middle)) low = middle + 1;
        else high = middle;
    }
    return low;
}

Int row_in_state(const Rows &rows, Int state, int32_t site) {
    const int32_t *end = rows.sites + rows.offsets[state + 1];
    const int32_t *place = std::lower_bound(rows.sites + rows.offsets[state], end, site);
    return place != end && *place == site ? place - rows.sites : -1;
}

}  // namespace

// Add `change` (−1, 0 or 1) quanta to one mode of each key, in place. `before` gets the number that it had.
// A key needs a free word to gain a mode. A mode with no quanta loses none.
KERNEL hops_shift(Word *keys, Int count, Int width, const int32_t *modes, const int8_t *changes, int32_t *before) {
    for (Int i = 0; i < count; ++i) {
        Word *key = keys + i * width, *end = key + width;
        Word *place = std::lower_bound(key, end, make_word(modes[i], MAX_QUANTA));
        Int had = place != end && *place != EMPTY && mode_of(*place) == modes[i] ? quanta_of(*place) : 0;
        Int has = had + changes[i];
        before[i] = int32_t(had);
        if (had == 0 && has > 0) std::copy_backward(place, end - 1, end);
        if (has > 0) *place = make_word(modes[i], has);
        else if (had > 0) *std::copy(place + 1, end, place) = EMPTY;
    }
    return 0;
}

// The local row of each (key, site), or −1. Searches with the same `streams` entry start where the last one ended:
// shifting sorted keys in one mode leaves them sorted.
KERNEL hops_find(const Rows *rows, const Word *keys, const int32_t *sites, const int32_t *streams, Int count, Int *found) {
    std::vector<Int> hints(4096, 0);
    for (Int i = 0; i < count; ++i) {
        const Word *key = keys + i * rows->width;
        Int &state = hints[streams[i] & 4095];
        state = lower_bound(*rows, key, state);
        bool present = state < rows->states && compare(rows->key(state), key, rows->width) == 0;
        found[i] = present ? row_in_state(*rows, state, sites[i]) : -1;
    }
    return 0;
}

// For each key, the last of the sorted `firsts` that is not above it, or the first if all are.
KERNEL hops_bracket(const Word *firsts, Int parts, Int width, const Word *keys, Int count, int32_t *part) {
    Rows rows{parts, width, firsts, nullptr, nullptr};
    for (Int i = 0, place = 0; i < count; ++i) {
        const Word *key = keys + i * width;
        place = lower_bound(rows, key, place);
        bool equal = place < parts && compare(rows.key(place), key, width) == 0;
        part[i] = int32_t(equal ? place : std::max<Int>(place - 1, 0));
    }
    return 0;
}

// Every row and mode from which a link leads down. With null outputs, only their number.
KERNEL hops_links_down(const Rows *rows, const int32_t *mode_sites, Int *states, Int *sources, int32_t *modes) {
    Int count = 0;
    for (Int state = 0; state < rows->states; ++state)
        for (const Word *word = rows->key(state); word != rows->key(state + 1) && *word != EMPTY; ++word) {
            Int row = row_in_state(*rows, state, mode_sites[mode_of(*word)]);
            if (row < 0) continue;
            if (states) states[count] = state, sources[count] = row, modes[count] = int32_t(mode_of(*word));
            ++count;
        }
    return count;
}

// The order that sorts (key, site) pairs. `opens` is 2 where a new state begins, 1 where a new row does, else 0.
KERNEL hops_sort(const Word *keys, Int width, const int32_t *sites, Int count, Int *order, int8_t *opens) {
    struct Entry { uint64_t head; Int index; };
    std::vector<Entry> entries(count);
    for (Int i = 0; i < count; ++i)
        entries[i] = {uint64_t(keys[i * width]) << 32 | (width > 1 ? keys[i * width + 1] : EMPTY), i};
    std::sort(entries.begin(), entries.end(), [&](const Entry &a, const Entry &b) {
        if (a.head != b.head) return a.head < b.head;
        int sign = compare(keys + a.index * width, keys + b.index * width, width);
        return sign ? sign < 0 : sites[a.index] < sites[b.index];
    });
    for (Int i = 0; i < count; ++i) {
        Int now = order[i] = entries[i].index, last = i ? order[i - 1] : 0;
        opens[i] = i == 0 || compare(keys + now * width, keys + last * width, width) ? 2 : sites[now] != sites[last];
    }
    return 0;
}

// The union of two sets with no row in common. Returns its number of states.
KERNEL hops_join(const Rows *a, const Rows *b, Word *keys, Int *offsets, int32_t *sites) {
    Int i = 0, j = 0, states = 0;
    offsets[0] = 0;
    for (; i < a->states || j < b->states; ++states) {
        int sign = i == a->states ? 1 : j == b->states ? -1 : compare(a->key(i), b->key(j), a->width);
        std::copy_n(sign <= 0 ? a->key(i) : b->key(j), a->width, keys + states * a->width);
        Int next_i = i + (sign <= 0), next_j = j + (sign >= 0);
        offsets[states + 1] = std::merge(a->sites + a->offsets[i], a->sites + a->offsets[next_i], b->sites + b->offsets[j],
                                         b->sites + b->offsets[next_j], sites + offsets[states]) - sites;
        i = next_i, j = next_j;
    }
    return states;
}

// k·w of each state.
KERNEL hops_total_rates(const Word *keys, Int count, Int width, const Complex *rates, Complex *totals) {
    for (Int i = 0; i < count; ++i) {
        totals[i] = 0;
        for (const Word *word = keys + i * width; word != keys + (i + 1) * width && *word != EMPTY; ++word)
            totals[i] += double(quanta_of(*word)) * rates[mode_of(*word)];
    }
    return 0;
}

// Set one bit in each of the given lines of a mask that is `bytes` wide.
KERNEL hops_set_bits(uint8_t *mask, Int bytes, const Int *lines, const Int *bits, Int count) {
    for (Int i = 0; i < count; ++i) mask[lines[i] * bytes + bits[i] / 8] |= uint8_t(1 << bits[i] % 8);
    return 0;
}
