// Searching, sorting and joining sets of rows.
#include "common.hpp"

namespace {

constexpr Int STREAMS = 4096;  // Searches that remember where they ended. Others share a memory, which only costs time.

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

// Add `change` (−1, 0 or 1) quanta to one mode of each key, in place. `before` gets the number that it had.
// A key needs a free word to gain a mode. A mode with no quanta loses none.
void shift(const Table<Word> &keys, const List<const int32_t> &modes, const List<const int8_t> &changes, const List<int32_t> &before) {
    Int count = length(keys), width = length(keys, 1);
    require_length(count, "modes, changes and before need one entry for each key", modes, changes, before);
    require(width > 0, "a key needs at least one word");
    for (Int i = 0; i < count; ++i) {
        Word *key = keys.data() + i * width, *end = key + width;
        Int mode = modes(i);
        Word *place = std::lower_bound(key, end, make_word(mode, MAX_QUANTA));
        Int had = place != end && *place != EMPTY && mode_of(*place) == mode ? quanta_of(*place) : 0;
        Int has = had + changes(i);
        before(i) = int32_t(had);
        if (had == 0 && has > 0) {
            require(end[-1] == EMPTY, "a key has no free word for another mode");
            std::copy_backward(place, end - 1, end);
        }
        if (has > 0) *place = make_word(mode, has);
        else if (had > 0) *std::copy(place + 1, end, place) = EMPTY;
    }
}

// The local row of each (key, site), or −1. Searches with the same `streams` entry start where the last one ended:
// shifting sorted keys in one mode leaves them sorted.
void find(const Rows &rows, const Table<const Word> &keys, const List<const int32_t> &sites, const List<const int32_t> &streams,
          const List<Int> &found) {
    Int count = length(keys);
    require(length(keys, 1) == rows.width, "the keys must be as wide as those of the rows");
    require_length(count, "sites, streams and found need one entry for each key", sites, streams, found);
    std::vector<Int> hints(STREAMS, 0);
    for (Int i = 0; i < count; ++i) {
        const Word *key = keys.data() + i * rows.width;
        Int &state = hints[streams(i) & (STREAMS - 1)];
        state = lower_bound(rows, key, state);
        bool present = state < rows.states && compare(rows.key(state), key, rows.width) == 0;
        found(i) = present ? row_in_state(rows, state, sites(i)) : -1;
    }
}

// For each key, the last of the sorted `firsts` that is not above it, or the first if all are.
void bracket(const Table<const Word> &firsts, const Table<const Word> &keys, const List<int32_t> &parts) {
    Int count = length(keys), width = length(keys, 1);
    require(length(firsts, 1) == width, "the keys must be as wide as the firsts");
    require_length(count, "parts needs one entry for each key", parts);
    Rows rows{length(firsts), width, firsts.data(), nullptr, nullptr, {}};
    for (Int i = 0, place = 0; i < count; ++i) {
        const Word *key = keys.data() + i * width;
        place = lower_bound(rows, key, place);
        bool equal = place < rows.states && compare(rows.key(place), key, width) == 0;
        parts(i) = int32_t(equal ? place : std::max<Int>(place - 1, 0));
    }
}

// List every row and rung from which a link leads down, as far as there is room. Returns how many there are.
Int links_down(const Rows &rows, const Baths &baths, const List<Int> &states, const List<Int> &sources, const List<int32_t> &rungs) {
    Int room = length(states), count = 0;
    require_length(room, "the outputs must be equally long", sources, rungs);
    for (Int state = 0; state < rows.states; ++state)
        for (const Word *word = rows.key(state), *end = word + rows.width; word != end && *word != EMPTY; ++word) {
            Int mode = mode_of(*word);
            require(mode < baths.mode_count, "a key has a mode that the baths do not");
            for (Int i = baths.mode_offsets[mode], last = baths.mode_offsets[mode + 1]; i < last; ++i) {
                int32_t rung = baths.mode_rungs[i];
                Int row = row_in_state(rows, state, baths.sites[rung]);
                if (row < 0) continue;
                if (count < room) states(count) = state, sources(count) = row, rungs(count) = rung;
                ++count;
            }
        }
    return count;
}

// The order that sorts (key, site) pairs. `opens` is 2 where a new state begins, 1 where a new row does, else 0.
void sort_rows(const Table<const Word> &keys, const List<const int32_t> &sites, const List<Int> &order, const List<int8_t> &opens) {
    Int count = length(keys), width = length(keys, 1);
    require_length(count, "sites, order and opens need one entry for each key", sites, order, opens);
    require(width > 0, "a key needs at least one word");
    const Word *words = keys.data();
    struct Entry { uint64_t head; Int index; };
    std::vector<Entry> entries(count);
    for (Int i = 0; i < count; ++i)
        entries[i] = {uint64_t(words[i * width]) << 32 | (width > 1 ? words[i * width + 1] : EMPTY), i};
    std::sort(entries.begin(), entries.end(), [&](const Entry &a, const Entry &b) {
        if (a.head != b.head) return a.head < b.head;
        int sign = compare(words + a.index * width, words + b.index * width, width);
        return sign ? sign < 0 : sites(a.index) < sites(b.index);
    });
    for (Int i = 0; i < count; ++i) {
        Int now = order(i) = entries[i].index, last = i ? entries[i - 1].index : 0;
        opens(i) = i == 0 || compare(words + now * width, words + last * width, width) ? 2 : sites(now) != sites(last);
    }
}

// The union of two sets with no row in common. Returns its number of states.
Int join(const Rows &a, const Rows &b, const Table<Word> &keys, const List<Int> &offsets, const List<int32_t> &sites) {
    require(b.width == a.width && length(keys, 1) == a.width, "all keys must be equally wide");
    require(length(keys) == a.states + b.states && length(offsets) == length(keys) + 1 && length(sites) == a.size() + b.size(),
            "the outputs need room for both sets");
    Int i = 0, j = 0, states = 0;
    offsets(0) = 0;
    for (; i < a.states || j < b.states; ++states) {
        int sign = i == a.states ? 1 : j == b.states ? -1 : compare(a.key(i), b.key(j), a.width);
        std::copy_n(sign <= 0 ? a.key(i) : b.key(j), a.width, keys.data() + states * a.width);
        Int next_i = i + (sign <= 0), next_j = j + (sign >= 0);
        offsets(states + 1) = std::merge(a.sites + a.offsets[i], a.sites + a.offsets[next_i], b.sites + b.offsets[j],
                                         b.sites + b.offsets[next_j], sites.data() + offsets(states)) - sites.data();
        i = next_i, j = next_j;
    }
    return states;
}

// k·w of each state.
void total_rates(const Table<const Word> &keys, const List<const Complex> &rates, const List<Complex> &totals) {
    Int count = length(keys), width = length(keys, 1), modes = length(rates);
    require_length(count, "totals needs one entry for each key", totals);
    for (Int i = 0; i < count; ++i) {
        Complex total = 0;
        for (const Word *word = keys.data() + i * width, *end = word + width; word != end && *word != EMPTY; ++word) {
            require(mode_of(*word) < modes, "a key has a mode that has no rate");
            total += double(quanta_of(*word)) * rates(mode_of(*word));
        }
        totals(i) = total;
    }
}

// Set one bit in each of the given lines of a mask.
void set_bits(const Table<uint8_t> &mask, const List<const Int> &lines, const List<const Int> &bits) {
    Int count = length(lines), height = length(mask), bytes = length(mask, 1);
    require_length(count, "bits needs one entry for each of lines", bits);
    uint8_t *data = mask.data();
    const Int *line = lines.data(), *bit = bits.data();
    for (Int i = 0; i < count; ++i) {
        require(line[i] >= 0 && line[i] < height && bit[i] >= 0 && bit[i] < 8 * bytes, "a bit lies outside the mask");
        data[line[i] * bytes + bit[i] / 8] |= uint8_t(1 << bit[i] % 8);
    }
}

}  // namespace

void define_rows(nb::module_ &module) {
    define(module, "shift", shift, "keys", "modes", "changes", "before");
    define(module, "find", find, "rows", "keys", "sites", "streams", "found");
    define(module, "bracket", bracket, "firsts", "keys", "parts");
    define(module, "links_down", links_down, "rows", "baths", "states", "sources", "rungs");
    define(module, "sort_rows", sort_rows, "keys", "sites", "order", "opens");
    define(module, "join", join, "a", "b", "keys", "offsets", "sites");
    define(module, "total_rates", total_rates, "keys", "rates", "totals");
    define(module, "set_bits", set_bits, "mask", "lines", "bits");
}
