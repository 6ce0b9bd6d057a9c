// The rows just outside the set: what they add to the diagonal of their neighbours inside, and how much it matters
// that they are missing. hierarchy/outside.py gives the formulas. Energies come scaled to be of order one.
#include <cstring>

#include "common.hpp"

namespace {

constexpr int BINS = 16;
constexpr Int BUCKETS = 1024;  // of scores: eight for each factor of two, down from 2^16

struct Surroundings {
    Int sites;
    const Int *first_modes;
    const int32_t *mode_sites;
    const Complex *prefactors, *rates;
    const double *energies, *spreads;
    const Int *offsets;  // each site's neighbours, the strongest first, with V² and the sum of V² from there on
    const int32_t *neighbours;
    const float *squares, *tails;
    Int max_modes, max_particles, max_quanta, mask_bytes;
};

// The frequency bins: their centres and half widths, and the job's own line width.
struct Bins {
    const float *centres, *widths;
    double damping;
    Int closed;
};

// A row outside the set, as seen from its neighbour inside.
struct Outer {
    Int mode;
    int change;
    Complex square;  // of the entry that joins them
    Complex rate;    // its k·w
    double spread;   // the sum of the squares of the entries that lead on from it
    bool allowed;    // by the limits on modes, particles and quanta
};

// One state, and the ladder links that its rows lack.
class State {
public:
    INLINE State(const Surroundings &model, const Word *key, Int width) : model(model), key(key) {
        for (Int site = -1; occupied < width && key[occupied] != EMPTY; ++occupied) {
            Int mode = mode_of(key[occupied]);
            rate += double(quanta_of(key[occupied])) * model.rates[mode];
            particles += model.mode_sites[mode] != site, site = model.mode_sites[mode];
        }
    }

    // A null mask stands for a row that lacks all its links.
    template <class Visit> INLINE void for_each_cut(Int site, const uint8_t *mask, Visit visit) const {
        Int first = model.first_modes[site], last = model.first_modes[site + 1];
        const Word *end = key + occupied, *word = std::lower_bound(key, end, make_word(first, MAX_QUANTA));
        bool new_particle = word == end || mode_of(*word) >= last;
        for (Int mode = first, bit = 0; mode < last; ++mode, bit += 2) {
            Int quanta = word != end && mode_of(*word) == mode ? quanta_of(*word++) : 0;
            int present = mask ? mask[bit / 8] >> bit % 8 : 0;
            if (!(present & 1)) {
                bool allowed = quanta < MAX_QUANTA && quanta != model.max_quanta && (quanta || occupied != model.max_modes) &&
                               !(new_particle && particles == model.max_particles);
                visit(outer(site, mode, +1, quanta + 1, allowed));
            }
            if (!(present & 2) && quanta) visit(outer(site, mode, -1, quanta, true));
        }
    }

    Complex rate = 0;

private:
    INLINE Outer outer(Int site, Int mode, int change, Int quanta, bool allowed) const {
        Complex p = model.prefactors[mode], w = model.rates[mode];
        double size = quanta * std::sqrt(p.real() * p.real() + p.imag() * p.imag());
        double onward = size * size / (size + w.real() * w.real() + w.imag() * w.imag());
        return {mode, change, double(quanta) * p, rate + double(change) * w, model.spreads[site] + onward, allowed};
    }

    const Surroundings &model;
    const Word *key;
    Int occupied = 0, particles = 0;
};

// The outer row's propagator at the frequency at which its neighbour resonates.
INLINE Complex on_shell(const Surroundings &model, const Outer &outer) {
    double re = -outer.change * model.rates[outer.mode].imag(), im = std::max(outer.rate.real(), 0.0);
    im += outer.spread / (std::sqrt(re * re + im * im) + std::sqrt(outer.spread));
    return Complex(re, -im) / (re * re + im * im);
}

// The score of one link. `passed` gets the weights that the outer row would have.
INLINE float judge(const Bins &bins, const float *weights, float square, float energy, float damping, float spread,
                   Complex closure, float *passed) {
    float terms[BINS], score = 0, closure_re = float(closure.real()), closure_im = float(closure.imag());
    for (int b = 0; b < BINS; ++b) {
        float re = bins.centres[b] - energy, blur = spread + bins.widths[b] * bins.widths[b], width = std::sqrt(blur);
        float im = damping + blur / (std::sqrt(re * re + damping * damping) + width);
        float size = 1 / (re * re + im * im), miss_re = re * size - closure_re, miss_im = im * size + closure_im;
        passed[b] = square * weights[b] * size;
        terms[b] = square * weights[b] * std::sqrt(miss_re * miss_re + miss_im * miss_im) + passed[b] * width / 2;
    }
    for (int b = 0; b < 8; ++b) terms[b] += terms[b + 8];
    for (int b = 0; b < 4; ++b) score += terms[b] + terms[b + 4];
    return score;
}

// Calls found(state, site, mode, change, score, passed) for the outer rows. Returns in `sums` the scores of the hops
// too weak to look at, below `floor`, and those of the rows that the limits forbid.
template <class Found>
INLINE void survey(const Surroundings &model, const Bins &bins, const Rows &rows, const uint8_t *masks, const float *weights,
                   float floor, double *sums, Found found) {
    struct Hop { float square, weights[BINS]; };
    std::vector<Hop> hops(model.sites, Hop{});
    std::vector<Int> inside(model.sites, -1), reached;
    float passed[BINS];
    for (Int s = 0; s < rows.states; ++s) {
        State state(model, rows.key(s), rows.width);
        Int begin = rows.offsets[s], end = rows.offsets[s + 1];
        auto judge_row = [&](Int site, const float *from, double square, Complex rate, double spread, Complex closure) INLINED {
            return judge(bins, from, float(square), float(model.energies[site] + rate.imag()), float(std::max(rate.real(), 0.0) + bins.damping),
                         float(spread), closure, passed);
        };
        for (Int row = begin; row < end; ++row) inside[rows.sites[row]] = s;
        for (Int row = begin; row < end; ++row) {
            Int site = rows.sites[row];
            const float *own = weights + row * BINS;
            state.for_each_cut(site, masks ? masks + row * model.mask_bytes : nullptr, [&](const Outer &outer) INLINED {
                Complex closure = bins.closed && outer.allowed ? on_shell(model, outer) : 0;
                double square = std::sqrt(outer.square.real() * outer.square.real() + outer.square.imag() * outer.square.imag());
                float score = judge_row(site, own, square, outer.rate, outer.spread, closure);
                if (outer.allowed) found(s, site, outer.mode, outer.change, score, passed);
                else sums[1] += score;
            });
            if (end - begin == model.sites) continue;
            float typical = judge_row(site, own, 1, state.rate, model.spreads[site], 0);
            for (Int i = model.offsets[site]; i < model.offsets[site + 1]; ++i) {
                Int other = model.neighbours[i];
                if (model.squares[i] * typical < floor) {
                    sums[0] += model.tails[i] * typical;
                    break;
                }
                if (inside[other] == s) continue;
                if (hops[other].square == 0) reached.push_back(other);
                hops[other].square += model.squares[i];
                for (int b = 0; b < BINS; ++b) hops[other].weights[b] += model.squares[i] * own[b];
            }
        }
        for (Int site : reached) {
            float score = judge_row(site, hops[site].weights, 1, state.rate, model.spreads[site], 0);
            found(s, site, 0, 0, score, passed);
            hops[site] = Hop{};
        }
        reached.clear();
    }
}

}  // namespace

// Add the closure of each row's cut links, times `unit`, to its diagonal entry.
KERNEL hops_close(const Surroundings *model, const Rows *rows, const uint8_t *masks, double unit, Complex *diagonal) {
    for (Int s = 0; s < rows->states; ++s) {
        State state(*model, rows->key(s), rows->width);
        for (Int row = rows->offsets[s]; row < rows->offsets[s + 1]; ++row)
            state.for_each_cut(rows->sites[row], masks + row * model->mask_bytes, [&](const Outer &outer) INLINED {
                if (outer.allowed) diagonal[row] += unit * outer.square * on_shell(*model, outer);
            });
    }
    return 0;
}

// The number of outer rows in each bucket of scores, then the sum of their scores, then the two `sums` of the survey.
KERNEL hops_census(const Surroundings *model, const Bins *bins, const Rows *rows, const uint8_t *masks, const float *weights,
                   double floor, double *totals) {
    vectorised([&]() INLINED {
        survey(*model, *bins, *rows, masks, weights, float(floor), totals + 2 * BUCKETS, [&](Int, Int, Int, int, float score, const float *) INLINED {
            uint32_t bits;
            std::memcpy(&bits, &score, 4);
            Int bucket = std::clamp<Int>((127 + 16) * 8 - 1 - Int(bits >> 20), 0, BUCKETS - 1);
            totals[bucket] += 1, totals[BUCKETS + bucket] += score;
        });
    });
    return 0;
}

// List the outer rows that score at least `threshold`, as far as there is `room`. Returns how many there are.
KERNEL hops_propose(const Surroundings *model, const Bins *bins, const Rows *rows, const uint8_t *masks, const float *weights,
                    double floor, double threshold, Int room, Int *states, int32_t *sites, int32_t *modes, int8_t *changes,
                    float *values) {
    Int count = 0;
    double sums[2] = {};
    vectorised([&]() INLINED {
        survey(*model, *bins, *rows, masks, weights, float(floor), sums, [&](Int state, Int site, Int mode, int change, float score, const float *passed) INLINED {
            if (!(score >= threshold) || count++ >= room) return;
            Int i = count - 1;
            states[i] = state, sites[i] = int32_t(site), modes[i] = int32_t(mode), changes[i] = int8_t(change);
            std::copy_n(passed, BINS, values + i * (BINS + 1));
            values[i * (BINS + 1) + BINS] = score;
        });
    });
    return count;
}

// sums[group] += values[order[i]], where a new group begins wherever `opens` is not zero.
KERNEL hops_add_groups(const float *values, const Int *order, const int8_t *opens, Int count, float *sums) {
    for (Int i = 0, group = -1; i < count; ++i) {
        group += opens[i] != 0;
        for (int b = 0; b <= BINS; ++b) sums[group * (BINS + 1) + b] += values[order[i] * (BINS + 1) + b];
    }
    return 0;
}
