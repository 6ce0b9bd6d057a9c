// Count the states that a fixed rule allows, and list any range of them without visiting the others.
#include <nanobind/stl/tuple.h>

#include <array>
#include <unordered_map>

#include "common.hpp"

namespace {

// Energies are whole numbers, so that equal sums compare equal. A limit that does not apply is negative.
struct Rule {
    Int modes;
    const int32_t *baths;
    const Int *term_offsets, *costs;
    Int depth, energy, occupied, particles, quanta;
    Keeper keeper;
};

// What is left of each limit, and the bath of the last occupied mode.
struct Allowance {
    Int depth, energy, occupied, particles, bath;
};

// A number of states, and of the links that lead from all of them to their parents.
struct Tally {
    double states, links;

    void operator+=(const Tally &other) { states += other.states, links += other.links; }
};

class Tree {
public:
    Tree(const Rule &rule, double ceiling) : rule(rule), ceiling(ceiling), cheapest(rule.modes + 1, INT64_MAX) {
        for (Int mode = rule.modes; mode--;) cheapest[mode] = std::min(cheapest[mode + 1], rule.costs[mode]);
    }

    Allowance whole() const { return {rule.depth, rule.energy, rule.occupied, rule.particles, -1}; }

    // The number of ways to fill the modes from `first` on.
    Tally count(Int first, const Allowance &left) {
        std::vector<std::pair<Int, Tally>> chain;
        Tally total{1, 0};
        double so_far = 0;
        for (Int mode = first; open(mode, left) && !gave_up; ++mode) {
            Int most = room(mode, left);
            if (most == 0) continue;
            if (auto known = memory.find(label(mode, left)); known != memory.end()) {
                total = known->second;
                break;
            }
            Tally ways{0, 0};
            for (Int quanta = most; quanta > 0; --quanta) ways += count(mode + 1, spend(left, mode, quanta));
            ways.links += ways.states * double(rule.term_offsets[mode + 1] - rule.term_offsets[mode]);
            chain.emplace_back(mode, ways);
            so_far += ways.states, work += most;
            gave_up |= work > PATIENCE && std::max(so_far, double(work)) > ceiling;
        }
        for (auto link = chain.rbegin(); link != chain.rend(); ++link) {
            total += link->second;
            if (memory.size() < MEMORY && !gave_up) memory[label(link->first, left)] = total;
        }
        return total;
    }

    // Write the states below `key`, in order, once `skip` of them have been passed over.
    void list(Int first, const Allowance &left, std::vector<Word> &key) {
        for (Int mode = first; wanted && open(mode, left); ++mode)
            for (Int quanta = room(mode, left); wanted && quanta > 0; --quanta) {
                Allowance rest = spend(left, mode, quanta);
                if (Int below = skip ? Int(count(mode + 1, rest).states) : 1; below <= skip) {
                    skip -= below;
                    continue;
                }
                key.push_back(make_word(mode, quanta));
                list(mode + 1, rest, key);
                key.pop_back();
            }
        if (!wanted) return;
        longest = std::max(longest, Int(key.size()));
        if (output) {
            require(longest <= width, "the keys are too narrow");
            std::copy(key.begin(), key.end(), output), output += width;
        }
        --wanted;
    }

    bool gave_up = false;
    Int skip = 0, wanted = 0, width = 0, longest = 0;
    Word *output = nullptr;

private:
    static constexpr Int PATIENCE = 1'000'000;  // Counting may give up after so many steps, which take a fraction of a second.
    static constexpr size_t MEMORY = 500'000;   // So many tallies are remembered, which takes about 50 MB.
    using Label = std::array<Int, 6>;
    struct Hash {
        size_t operator()(const Label &label) const {
            uint64_t hash = 0;
            for (Int part : label) hash = (hash ^ hash >> 29 ^ uint64_t(part)) * 0x9E3779B97F4A7C15;
            return hash;
        }
    };

    // Whether any mode from this one on can still take a quantum.
    bool open(Int mode, const Allowance &left) const {
        return mode < rule.modes && left.depth != 0 && left.occupied != 0 && (left.energy < 0 || left.energy >= cheapest[mode]) &&
               (left.particles != 0 || rule.baths[mode] == left.bath);
    }

    // The most quanta that this mode can take.
    Int room(Int mode, const Allowance &left) const {
        Int most = rule.quanta < 0 ? MAX_QUANTA : std::min(rule.quanta, MAX_QUANTA);
        if (left.depth >= 0) most = std::min(most, left.depth);
        if (left.energy >= 0 && rule.costs[mode] > 0) most = std::min(most, left.energy / rule.costs[mode]);
        return most;
    }

    Allowance spend(Allowance left, Int mode, Int quanta) const {
        if (left.depth >= 0) left.depth -= quanta;
        if (left.energy >= 0) left.energy -= quanta * rule.costs[mode];
        if (left.occupied >= 0) --left.occupied;
        if (left.particles > 0 && rule.baths[mode] != left.bath) --left.particles;
        left.bath = rule.baths[mode];
        return left;
    }

    Label label(Int mode, const Allowance &left) const {
        return {mode, left.depth, left.energy, left.occupied, left.particles, left.particles >= 0 && rule.baths[mode] == left.bath};
    }

    const Rule &rule;
    double ceiling;
    std::vector<Int> cheapest;  // The least energy of a quantum in any mode from each one on.
    std::unordered_map<Label, Tally, Hash> memory;
    Int work = 0;
};

Rule make_rule(const Baths &baths, const List<const Int> &costs, Int depth, Int energy, Int occupied, Int particles, Int quanta) {
    require_length(baths.mode_count, "costs needs one entry for each mode", costs);
    Keeper keep = baths.keeper;
    return {baths.mode_count, baths.mode_baths, baths.mode_offsets, keep(costs), depth, energy, occupied, particles, quanta, std::move(keep)};
}

// The states, the links that lead down from them, and whether both are exact. They are not if they are lower bounds
// above `ceiling` and going on would take long.
std::tuple<double, double, bool> count_states(const Rule &rule, double ceiling) {
    Tree tree(rule, ceiling);
    Tally tally = tree.count(0, tree.whole());
    return {tally.states, tally.links, !tree.gave_up};
}

Int walk(const Rule &rule, Int first, Int count, Int width, Word *keys) {
    require(first >= 0 && count >= 0, "states are numbered from 0");
    Tree tree(rule, INFINITY);
    tree.skip = first, tree.wanted = count, tree.width = width, tree.output = keys;
    std::vector<Word> key;
    tree.list(0, tree.whole(), key);
    return tree.longest;
}

// The most words that a key has among `count` states, from number `first` on.
Int key_width(const Rule &rule, Int first, Int count) { return walk(rule, first, count, 0, nullptr); }

// Write the keys from number `first` on over an array of EMPTY.
void list_states(const Rule &rule, Int first, const Table<Word> &keys) { walk(rule, first, length(keys), length(keys, 1), keys.data()); }

}  // namespace

void define_enumeration(nb::module_ &module) {
    define_struct(module, "Rule", make_rule, "baths", "costs", "depth", "energy", "occupied", "particles", "quanta");
    define(module, "count_states", count_states, "rule", "ceiling");
    define(module, "key_width", key_width, "rule", "first", "count");
    define(module, "list_states", list_states, "rule", "first", "keys");
}
