// Searching, sorting and joining sets of rows.
#include "common.hpp"

namespace {

constexpr Int STREAMS = 4096;  // So many streams of searches remember where they ended. More share a memory, which only costs time.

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

// List every row and ladder term by which a link leads to a parent, as far as there is room. Returns how many there are.
Int links_to_parents(const Rows &rows, const Baths &baths, const List<Int> &states, const List<Int> &sources, const List<int32_t> &terms) {
    Int room = length(states), count = 0;
    require_length(room, "the outputs must be equally long", sources, terms);
    for (Int state = 0; state < rows.states; ++state)
        for (const Word *word = rows.key(state), *end = word + rows.width; word != end && *word != EMPTY; ++word) {
            Int mode = mode_of(*word);
            require(mode < baths.mode_count, "a key has a mode that the baths do not");
            for (Int i = baths.mode_offsets[mode], last = baths.mode_offsets[mode + 1]; i < last; ++i) {
                int32_t term = baths.mode_terms[i];
                Int row = row_in_state(rows, state, baths.sites[term]);
                if (row < 0) continue;
                if (count < room) states(count) = state, sources(count) = row, terms(count) = term;
                ++count;
            }
        }
    return count;
}

// Sort the `chosen` proposals by key and site, and add up the values of those that name the same row.
// `firsts` gets one proposal for each distinct row. Returns the number of those rows.
Int merge_proposals(const Table<const Word> &keys, const List<const int32_t> &sites, const Array<const float, ANY, BINS + 1> &values,
                    const List<const Int> &chosen, const List<Int> &firsts, const Array<float, ANY, BINS + 1> &sums) {
    Int width = length(keys, 1), count = 0;
    require_length(length(keys), "sites and values need one entry for each key", sites, values);
    require_length(length(chosen), "firsts and sums need room for all that are chosen", firsts, sums);
    require_below(chosen, width ? length(keys) : 0, "a chosen proposal has no key");
    struct Entry { uint64_t head; Int index; };  // The first two words decide most comparisons, without a look at the key.
    std::vector<Entry> entries(length(chosen));
    for (Int i = 0; i < length(chosen); ++i)
        entries[i] = {uint64_t(keys(chosen(i), 0)) << 32 | (width > 1 ? keys(chosen(i), 1) : EMPTY), chosen(i)};
    auto before = [&, words = keys.data()](const Entry &a, const Entry &b) {
        if (a.head != b.head) return a.head < b.head;
        int sign = compare(words + a.index * width, words + b.index * width, width);
        return sign ? sign < 0 : sites(a.index) < sites(b.index);
    };
    std::sort(entries.begin(), entries.end(), before);
    for (Int i = 0; i < length(chosen); ++i) {
        if (i == 0 || before(entries[i - 1], entries[i])) firsts(count++) = entries[i].index;
        const float *line = &values(entries[i].index, 0);
        float *sum = &sums(count - 1, 0);
        for (int b = 0; b <= BINS; ++b) sum[b] += line[b];
    }
    return count;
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
    define(module, "links_to_parents", links_to_parents, "rows", "baths", "states", "sources", "terms");
    define(module, "merge_proposals", merge_proposals, "keys", "sites", "values", "chosen", "firsts", "sums");
    define(module, "join", join, "a", "b", "keys", "offsets", "sites");
    define(module, "total_rates", total_rates, "keys", "rates", "totals");
    define(module, "set_bits", set_bits, "mask", "lines", "bits");
}
