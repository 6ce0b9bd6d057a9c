// Count the states that a fixed rule allows, and list any range of them without visiting the others.
#include <array>
#include <unordered_map>

#include "common.hpp"

namespace {

// Energies are whole numbers, so that equal sums compare equal. A limit that does not apply is negative.
struct Rule {
    Int modes;
    const int32_t *sites;
    const Int *costs;
    Int depth, energy, occupied, particles, quanta;
};

// What is left of each limit, and the site of the last occupied mode.
struct Budget {
    Int depth, energy, occupied, particles, site;
};

// A number of states, and of the occupied modes in all of them.
struct Tally {
    double states, occupied;

    void operator+=(const Tally &other) { states += other.states, occupied += other.occupied; }
};

class Tree {
public:
    Tree(const Rule &rule, double ceiling) : rule(rule), ceiling(ceiling), cheapest(rule.modes + 1, INT64_MAX) {
        for (Int mode = rule.modes; mode--;) cheapest[mode] = std::min(cheapest[mode + 1], rule.costs[mode]);
    }

    Budget whole() const { return {rule.depth, rule.energy, rule.occupied, rule.particles, -1}; }

    // The number of ways to fill the modes from `first` on.
    Tally count(Int first, const Budget &left) {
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
            ways.occupied += ways.states;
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
    void list(Int first, const Budget &left, std::vector<Word> &key) {
        for (Int mode = first; wanted && open(mode, left); ++mode)
            for (Int quanta = room(mode, left); wanted && quanta > 0; --quanta) {
                Budget rest = spend(left, mode, quanta);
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
        if (output) std::copy(key.begin(), key.end(), output), output += width;
        --wanted;
    }

    bool gave_up = false;
    Int skip = 0, wanted = 0, width = 0, longest = 0;
    Word *output = nullptr;

private:
    static constexpr Int PATIENCE = 1'000'000;
    static constexpr size_t MEMORY = 500'000;
    using Label = std::array<Int, 6>;
    struct Hash {
        size_t operator()(const Label &label) const {
            uint64_t hash = 0;
            for (Int part : label) hash = (hash ^ hash >> 29 ^ uint64_t(part)) * 0x9E3779B97F4A7C15;
            return hash;
        }
    };

    bool open(Int mode, const Budget &left) const {
        return mode < rule.modes && left.depth != 0 && left.occupied != 0 && (left.energy < 0 || left.energy >= cheapest[mode]) &&
               (left.particles != 0 || rule.sites[mode] == left.site);
    }

    Int room(Int mode, const Budget &left) const {
        Int most = rule.quanta < 0 ? MAX_QUANTA : std::min(rule.quanta, MAX_QUANTA);
        if (left.depth >= 0) most = std::min(most, left.depth);
        if (left.energy >= 0 && rule.costs[mode] > 0) most = std::min(most, left.energy / rule.costs[mode]);
        return most;
    }

    Budget spend(Budget left, Int mode, Int quanta) const {
        if (left.depth >= 0) left.depth -= quanta;
        if (left.energy >= 0) left.energy -= quanta * rule.costs[mode];
        if (left.occupied >= 0) --left.occupied;
        if (left.particles > 0 && rule.sites[mode] != left.site) --left.particles;
        left.site = rule.sites[mode];
        return left;
    }

    Label label(Int mode, const Budget &left) const {
        return {mode, left.depth, left.energy, left.occupied, left.particles, left.particles >= 0 && rule.sites[mode] == left.site};
    }

    const Rule &rule;
    double ceiling;
    std::vector<Int> cheapest;
    std::unordered_map<Label, Tally, Hash> memory;
    Int work = 0;
};

}  // namespace

// Returns 1 if the tally is exact, and 0 if it is a lower bound above `ceiling` and going on would take long.
KERNEL hops_count_states(const Rule *rule, double ceiling, Tally *tally) {
    Tree tree(*rule, ceiling);
    *tally = tree.count(0, tree.whole());
    return !tree.gave_up;
}

// Write `count` keys, from number `first` on, over an array of EMPTY. Returns the most words used; `keys` may be null.
KERNEL hops_list_states(const Rule *rule, Int first, Int count, Int width, Word *keys) {
    Tree tree(*rule, INFINITY);
    tree.skip = first, tree.wanted = count, tree.width = width, tree.output = keys;
    std::vector<Word> key;
    tree.list(0, tree.whole(), key);
    return tree.longest;
}
