// The rows just outside the set: what they add to the diagonal of their neighbours inside, and how much it matters
// that they are missing. hierarchy/outside.py gives the formulas. Energies come scaled to be of order one.
#include <cstring>

#include "common.hpp"

namespace {

// Scores are counted in buckets by the leading bits of their float32: eight for each factor of two, down from 2^16.
constexpr Int BUCKETS = 1024, DROPPED_BITS = 20, FIRST_BUCKET = (127 + 16) * 8 - 1;

struct Surroundings {
    Baths baths;
    const Complex *prefactors, *rates;
    const double *energies, *spreads;
    const Int *offsets;  // each site's neighbours, the strongest first, with V² and the sum of V² from there on
    const int32_t *neighbours;
    const float *squares, *tails;
    Int max_modes, max_particles, max_quanta;
    const int32_t *kinds;  // of each rung: −1, or a number that the faint ones with one rate have in common
    Keeper keeper;
    Int kind_count = 0;
    std::vector<Complex> strengths{};  // L² p of each rung
    std::vector<double> sizes{};       // their moduli
};

// In emission the last two bins hold a row's part in the light, and the imaginary time that is spent on it.
constexpr int LIGHT = BINS - 2, TIME = BINS - 1;

// The frequency bins: their centres and half widths, and the job's own line width. In emission each mode also has a
// strength, and each site an escape rate and a gain on the light. That gain rises by the factor exp(`tail`) over the
// first `distance` by which a row's quanta shift its emission to the red.
struct Bins {
    const float *centres, *widths;
    double damping;
    bool closed;
    Int mode_count, site_count;
    const double *strengths, *escapes;
    double doubt, lasting;
    const double *gains;
    double tail, distance;
    bool frozen;  // At T = 0 the quanta that stay in the ground state have Im w > 0, and otherwise Im w < 0.
    Keeper keeper;

    INLINE double red_shift(Complex rate) const { return std::max(frozen ? rate.imag() : -rate.imag(), 0.0); }

    INLINE double rise(double shift) const { return tail ? std::exp(tail * std::min(shift / distance, 1.0)) : 1; }

    INLINE double gain(Int site, double shift) const { return gains[site] * rise(shift); }
};

// An outer row as the cooling sees it. Nothing is known of it if its `gap` is zero.
struct Cold {
    double factor = 0, square = 0, gap = 0, doubt = 0, gain = 0, rise = 1;
    bool reached = false;  // The light has been multiplied by the share that reaches the row already.
    double cross = 0;      // What the row's light would add by interference with that of its own state.
};

// A row outside the set, as seen from its neighbour inside.
struct Outer {
    Int site, mode;
    int change;
    Int quanta;      // in its mode, on whichever of the two rows has more
    double gap;      // by which the neighbour's site lies above its own
    double factor;   // L² times the quanta, which is real in emission
    Complex square;  // of the entry that joins them
    Complex rate;    // its k·w
    double spread;   // the sum of the squares of the entries that lead on from it
    bool allowed;    // by the limits on modes, particles and quanta
};

// One state, and the ladder links that its rows lack.
class State {
public:
    INLINE State(const Surroundings &model, const Word *key, Int width) : model(model), key(key) {
        for (Int bath = -1; occupied < width && key[occupied] != EMPTY; ++occupied) {
            Int mode = mode_of(key[occupied]);
            rate += double(quanta_of(key[occupied])) * model.rates[mode];
            particles += model.baths.mode_baths[mode] != bath, bath = model.baths.mode_baths[mode];
        }
    }

    // A null mask stands for a row that lacks all its links. The first quantum on a rung that has a kind is offered to
    // `faint`, which says whether it has dealt with it.
    template <class Visit, class Faint> INLINE void for_each_cut(Int site, const uint8_t *mask, Visit visit, Faint faint) const {
        const Baths &baths = model.baths;
        const Word *end = key + occupied, *word = key;
        for (Int rung = baths.site_offsets[site], last = baths.site_offsets[site + 1], bit = 0; rung < last; ++rung, bit += 2) {
            Int mode = baths.modes[rung];
            while (word != end && mode_of(*word) < mode) ++word;
            Int quanta = word != end && mode_of(*word) == mode ? quanta_of(*word) : 0;
            int present = mask ? mask[bit / 8] >> bit % 8 : 0;
            if (!(present & 1)) {
                bool allowed = quanta < MAX_QUANTA && quanta != model.max_quanta && (quanta || occupied != model.max_modes) &&
                               (particles != model.max_particles || is_excited(baths.mode_baths[mode], word));
                if (quanta || !allowed || model.kinds[rung] < 0 || !faint(rung)) visit(outer(site, rung, +1, quanta + 1, allowed));
            }
            if (!(present & 2) && quanta) visit(outer(site, rung, -1, quanta, true));
        }
    }

    // The row to which a faint rung leads, for each unit of its strength. That is too weak to add to the row's spread.
    INLINE Outer faint_outer(Int site, Int rung) const {
        Int mode = model.baths.modes[rung];
        return {site, mode, +1, 1, 0, 1, 1, rate + model.rates[mode], model.spreads[site], true};
    }

    // Σ k|w| over the modes whose quanta fade in the cooling.
    INLINE double fading() const {
        double sum = 0;
        for (Int i = 0; i < occupied; ++i)
            if (Complex w = model.rates[mode_of(key[i])]; w.imag() >= 0) sum += double(quanta_of(key[i])) * std::sqrt(std::norm(w));
        return sum;
    }

    INLINE double red_shift(const Bins &bins) const {
        double sum = 0;
        for (Int i = 0; i < occupied; ++i) sum += double(quanta_of(key[i])) * bins.red_shift(model.rates[mode_of(key[i])]);
        return sum;
    }

    Complex rate = 0;

private:
    // A bath's modes are numbered in one run. So if it has quanta, they stand next to where any of its modes would.
    INLINE bool is_excited(Int bath, const Word *place) const {
        const int32_t *baths = model.baths.mode_baths;
        return (place != key + occupied && baths[mode_of(*place)] == bath) || (place != key && baths[mode_of(place[-1])] == bath);
    }

    INLINE Outer outer(Int site, Int rung, int change, Int quanta, bool allowed) const {
        Int mode = model.baths.modes[rung], partner = model.baths.partners[rung];
        Complex p = model.prefactors[mode], w = model.rates[mode];
        Complex weight = double(quanta) * model.baths.squares[rung];
        Complex square(weight.real() * p.real() - weight.imag() * p.imag(), weight.real() * p.imag() + weight.imag() * p.real());
        double size = double(quanta) * model.sizes[rung];
        double onward = size * size / (size + w.real() * w.real() + w.imag() * w.imag());
        double gap = model.energies[site] - model.energies[partner];
        return {partner, mode, change, quanta, gap, weight.real(), square, rate + double(change) * w, model.spreads[partner] + onward, allowed};
    }

    const Surroundings &model;
    const Word *key;
    Int occupied = 0, particles = 0;
};

// The outer row's propagator at the frequency at which its neighbour resonates.
INLINE Complex on_shell(const Surroundings &model, const Outer &outer) {
    double re = outer.gap - outer.change * model.rates[outer.mode].imag(), im = std::max(outer.rate.real(), 0.0);
    im += outer.spread / (std::sqrt(re * re + im * im) + std::sqrt(outer.spread));
    return Complex(re, -im) / (re * re + im * im);
}

// The score of one link. `passed` gets the weights that the outer row would have.
INLINE float judge(const Bins &bins, const float *weights, float square, float energy, float damping, float spread,
                   Complex closure, const Cold &cold, float *passed) {
    float terms[BINS], score = 0, closure_re = float(closure.real()), closure_im = float(closure.imag());
    for (int b = 0; b < BINS; ++b) {
        float re = bins.centres[b] - energy, blur = spread + bins.widths[b] * bins.widths[b], width = std::sqrt(blur);
        float im = damping + blur / (std::sqrt(re * re + damping * damping) + width);
        float size = 1 / (re * re + im * im), miss_re = re * size - closure_re, miss_im = im * size + closure_im;
        passed[b] = square * weights[b] * size;
        terms[b] = square * weights[b] * std::sqrt(miss_re * miss_re + miss_im * miss_im) + passed[b] * width / 2;
    }
    if (cold.gap) {
        double size = cold.gap * cold.gap + cold.square, share = cold.factor / size * weights[TIME];
        double light = (cold.reached ? 1 : cold.factor / size) * weights[LIGHT];
        // Each sideband is cooled with energies of its own. At T = 0 the weights allow for the range already.
        double rise = bins.frozen ? 1 : cold.rise;
        passed[TIME] = float(share), terms[TIME] = float(rise * share * (cold.doubt * std::sqrt(size) + bins.lasting));
        // The score for the time covers the weight that is lost from a bright state.
        passed[LIGHT] = float(light), terms[LIGHT] = std::max(float(light * cold.gain * cold.rise + cold.cross) - terms[TIME], 0.0f);
    }
    for (int b = 0; b < 8; ++b) terms[b] += terms[b + 8];
    for (int b = 0; b < 4; ++b) score += terms[b] + terms[b + 4];
    return score;
}

// Calls found(state, site, mode, change, score, passed, factor on that) for the outer rows. Returns in `sums` the scores
// of the hops too weak to look at, below `floor`, and those of the rows that the limits forbid.
template <class Found>
INLINE void survey(const Surroundings &model, const Bins &bins, const Rows &rows, const uint8_t *masks, const float *weights,
                   float floor, double *sums, Found found) {
    require(!bins.site_count || (bins.site_count == model.baths.site_count && bins.mode_count == model.baths.mode_count),
            "the cooling needs a strength for each mode and an escape rate for each site");
    struct Hop { float square, cross, weights[BINS]; };
    std::vector<Hop> hops(model.baths.site_count, Hop{});
    std::vector<Int> inside(model.baths.site_count, -1), reached;
    struct Unit { Int row = -1; float score, passed[BINS]; };
    std::vector<Unit> units(model.kind_count);
    float passed[BINS];
    const Int brightest = std::max_element(bins.gains, bins.gains + bins.site_count) - bins.gains;
    for (Int s = 0; s < rows.states; ++s) {
        State state(model, rows.key(s), rows.width);
        Int begin = rows.offsets[s], end = rows.offsets[s + 1];
        auto judge_row = [&](Int site, const float *from, double square, Complex rate, double spread, Complex closure,
                             const Cold &cold) INLINED {
            return judge(bins, from, float(square), float(model.energies[site] + rate.imag()), float(std::max(rate.real(), 0.0) + bins.damping),
                         float(spread), closure, cold, passed);
        };
        const bool cooled = bins.site_count;
        const double fading = cooled ? state.fading() : 0, shift = bins.tail ? state.red_shift(bins) : 0;
        auto by_hop = [&](Int site, double square, double cross) INLINED {  // The weights have been multiplied by the square already.
            if (!cooled) return Cold{};
            return Cold{1, square, bins.escapes[site] + fading, 1, bins.gains[square ? site : brightest], bins.rise(shift), square > 0, cross};
        };
        auto by_link = [&](const Outer &outer) INLINED {
            if (!cooled) return Cold{};
            Complex w = model.rates[outer.mode];
            double own = std::sqrt(std::norm(w)), gap = w.imag() < 0 ? fading + own : std::max(fading + outer.change * own, 0.0);
            double square = outer.factor * bins.strengths[outer.mode];
            double rise = bins.rise(shift + outer.change * bins.red_shift(w));
            // The closure is made for a state whose quanta are all in this mode. Others lift the outer row, so it overshoots.
            double escape = bins.escapes[outer.site], overshoot = (escape + gap) / (double(outer.quanta) * (escape + own)) - 1;
            double doubt = bins.doubt < 1 && outer.change > 0 ? std::max(bins.doubt, overshoot) : bins.doubt;
            return Cold{square, square, escape + gap, w.imag() < 0 ? 0 : doubt, bins.gains[outer.site], rise};
        };
        for (Int row = begin; row < end; ++row) inside[rows.sites[row]] = s;
        for (Int row = begin; row < end; ++row) {
            Int site = rows.sites[row];
            const float *own = weights + row * BINS;
            state.for_each_cut(site, masks ? masks + row * model.baths.mask_bytes : nullptr, [&](const Outer &outer) INLINED {
                Complex closure = bins.closed && outer.allowed ? on_shell(model, outer) : 0;
                double square = std::sqrt(outer.square.real() * outer.square.real() + outer.square.imag() * outer.square.imag());
                float score = judge_row(outer.site, own, square, outer.rate, outer.spread, closure, by_link(outer));
                if (outer.allowed) found(s, outer.site, outer.mode, outer.change, score, passed, 1);
                else sums[1] += score;
            }, [&](Int rung) INLINED {
                if (cooled) return false;  // The cooling's score is not in proportion to the strength.
                Unit &unit = units[model.kinds[rung]];
                if (unit.row != row) {
                    Outer outer = state.faint_outer(site, rung);
                    unit.score = judge_row(site, own, 1, outer.rate, outer.spread, bins.closed ? on_shell(model, outer) : 0, Cold{});
                    std::copy_n(passed, BINS, unit.passed), unit.row = row;
                }
                float size = float(model.sizes[rung]);
                found(s, site, model.baths.modes[rung], +1, unit.score * size, unit.passed, size);
                return true;
            });
            if (end - begin == model.baths.site_count) continue;
            float typical = judge_row(site, own, 1, state.rate, model.spreads[site], 0, by_hop(site, 0, 0));
            // At T = 0 the rows of one state emit together, so the part of a weak hop falls only as its entry does.
            const double amplitude = bins.frozen ? 2 * own[LIGHT] * std::sqrt(bins.gain(site, shift)) : 0;
            const double linear = amplitude ? amplitude * std::sqrt(bins.gain(brightest, shift)) / (bins.escapes[site] + fading) : 0;
            for (Int i = model.offsets[site]; i < model.offsets[site + 1]; ++i) {
                Int other = model.neighbours[i];
                if (model.squares[i] * typical < floor && model.squares[i] * linear * linear <= double(floor) * floor) {
                    sums[0] += model.tails[i] * typical;
                    break;
                }
                if (inside[other] == s) continue;
                if (hops[other].square == 0) reached.push_back(other);
                hops[other].square += model.squares[i];
                float light = hops[other].weights[LIGHT];
                for (int b = 0; b < BINS; ++b) hops[other].weights[b] += model.squares[i] * own[b];
                if (cooled) {  // Light may hop downhill too, so either site's escape rate can stand for the gap.
                    double gap = std::max(bins.escapes[site], bins.escapes[other]) + fading;
                    double share = model.squares[i] / (gap * gap + model.squares[i]);
                    hops[other].weights[LIGHT] = light + float(share) * own[LIGHT];
                    if (amplitude) hops[other].cross += float(amplitude * std::sqrt(share * bins.gain(other, shift)));
                }
            }
        }
        for (Int site : reached) {
            float score = judge_row(site, hops[site].weights, 1, state.rate, model.spreads[site], 0, by_hop(site, hops[site].square, hops[site].cross));
            found(s, site, 0, 0, score, passed, 1);
            hops[site] = Hop{};
        }
        reached.clear();
    }
}

Surroundings make_surroundings(const Baths &baths, const List<const Complex> &prefactors, const List<const Complex> &rates,
                               const List<const double> &energies, const List<const double> &spreads, const List<const Int> &offsets,
                               const List<const int32_t> &neighbours, const List<const float> &squares, const List<const float> &tails,
                               Int max_modes, Int max_particles, Int max_quanta, const List<const int32_t> &kinds) {
    Int rungs = baths.site_offsets[baths.site_count];
    require_length(rungs, "every rung needs a kind", kinds);
    require_length(baths.mode_count, "every mode needs a prefactor and a rate", prefactors, rates);
    require_length(baths.site_count, "every site needs an energy and a spread", energies, spreads);
    require_length(length(neighbours), "every neighbour needs a square and a tail", squares, tails);
    require_offsets(offsets, baths.site_count, length(neighbours), "offsets must share the neighbours out among the sites");
    require_below(neighbours, baths.site_count, "a neighbour is no site");
    Keeper keep;
    Surroundings model{baths, keep(prefactors), keep(rates), keep(energies), keep(spreads), keep(offsets), keep(neighbours), keep(squares),
                       keep(tails), max_modes, max_particles, max_quanta, keep(kinds), std::move(keep)};
    for (Int rung = 0; rung < rungs; ++rung) {
        model.kind_count = std::max<Int>(model.kind_count, kinds(rung) + 1);
        model.strengths.push_back(baths.squares[rung] * prefactors(baths.modes[rung]));
        Complex strength = model.strengths.back();
        model.sizes.push_back(std::sqrt(strength.real() * strength.real() + strength.imag() * strength.imag()));
    }
    return model;
}

Bins make_bins(const Array<const float, BINS> &centres, const Array<const float, BINS> &widths, double damping, bool closed,
               const List<const double> &strengths, const List<const double> &escapes, double doubt, double lasting,
               const List<const double> &gains, double tail, double distance, bool frozen) {
    require_length(length(escapes), "every site needs an escape rate and a gain", gains);
    Keeper keep;
    return {keep(centres), keep(widths), damping, closed, length(strengths), length(escapes), keep(strengths), keep(escapes), doubt,
            lasting, keep(gains), tail, distance, frozen, std::move(keep)};
}

using Mask = Table<const uint8_t>;
using Weights = Array<const float, ANY, BINS>;

const uint8_t *checked(const Mask &mask, const Surroundings &model, const Rows &rows) {
    require(length(mask) == rows.size() && length(mask, 1) == model.baths.mask_bytes, "mask must be rows × baths.mask_bytes");
    return mask.data();
}

// Add the closure of each row's cut links, times `unit`, to its diagonal entry.
void close_links(const Surroundings &model, const Rows &rows, const Mask &mask, double unit, const List<Complex> &diagonal) {
    require_length(rows.size(), "diagonal needs one entry for each row", diagonal);
    const uint8_t *masks = checked(mask, model, rows);
    Complex *entries = diagonal.data();
    struct Sum { Int rung = -1; Complex strength = 0; };
    std::vector<Sum> sums(model.kind_count);
    std::vector<Int> met;
    for (Int s = 0; s < rows.states; ++s) {
        State state(model, rows.key(s), rows.width);
        for (Int row = rows.offsets[s]; row < rows.offsets[s + 1]; ++row) {
            state.for_each_cut(rows.sites[row], masks + row * model.baths.mask_bytes, [&](const Outer &outer) INLINED {
                if (outer.allowed) entries[row] += unit * outer.square * on_shell(model, outer);
            }, [&](Int rung) INLINED {
                Sum &sum = sums[model.kinds[rung]];
                if (sum.rung < 0) met.push_back(model.kinds[rung]);
                sum.rung = rung, sum.strength += model.strengths[rung];
                return true;
            });
            for (Int kind : met) {
                entries[row] += unit * sums[kind].strength * on_shell(model, state.faint_outer(rows.sites[row], sums[kind].rung));
                sums[kind] = Sum{};
            }
            met.clear();
        }
    }
}

// Add to `totals` the number of outer rows in each bucket, then the sum of their scores, then the two `sums` of the survey.
void census(const Surroundings &model, const Bins &bins, const Rows &rows, const Mask &mask, const Weights &weights, double floor,
            const Array<double, 2 * BUCKETS + 2> &totals) {
    require_length(rows.size(), "weights needs one line for each row", weights);
    const uint8_t *masks = checked(mask, model, rows);
    double *counts = totals.data(), *scores = counts + BUCKETS;
    vectorised([&]() INLINED {
        survey(model, bins, rows, masks, weights.data(), float(floor), scores + BUCKETS, [&](Int, Int, Int, int, float score, const float *, float) INLINED {
            uint32_t bits;
            std::memcpy(&bits, &score, 4);
            Int bucket = std::clamp<Int>(FIRST_BUCKET - Int(bits >> DROPPED_BITS), 0, BUCKETS - 1);
            counts[bucket] += 1, scores[bucket] += score;
        });
    });
}

// The lower edge of each bucket.
void bucket_edges(const Array<float, BUCKETS> &edges) {
    for (Int bucket = 0; bucket < BUCKETS; ++bucket) {
        uint32_t bits = uint32_t(FIRST_BUCKET - bucket) << DROPPED_BITS;
        std::memcpy(edges.data() + bucket, &bits, 4);
    }
}

// List the outer rows that score at least `threshold`, as far as there is room. Returns how many there are.
// An empty mask stands for rows that lack all their links.
Int propose(const Surroundings &model, const Bins &bins, const Rows &rows, const Mask &mask, const Weights &weights, double floor,
            double threshold, const List<Int> &states, const List<int32_t> &sites, const List<int32_t> &modes,
            const List<int8_t> &changes, const Array<float, ANY, BINS + 1> &values) {
    Int room = length(states), count = 0;
    require_length(rows.size(), "weights needs one line for each row", weights);
    require_length(room, "the outputs must be equally long", sites, modes, changes, values);
    const uint8_t *masks = mask.size() ? checked(mask, model, rows) : nullptr;
    double sums[2] = {};
    vectorised([&]() INLINED {
        survey(model, bins, rows, masks, weights.data(), float(floor), sums, [&](Int state, Int site, Int mode, int change, float score, const float *passed, float factor) INLINED {
            if (!(score >= threshold) || count++ >= room) return;
            Int i = count - 1;
            states(i) = state, sites(i) = int32_t(site), modes(i) = int32_t(mode), changes(i) = int8_t(change);
            for (int b = 0; b < BINS; ++b) values(i, b) = factor * passed[b];
            values(i, BINS) = score;
        });
    });
    return count;
}

// sums[group] += values[order[i]], where a new group begins wherever `opens` is not zero.
void add_groups(const Array<const float, ANY, BINS + 1> &values, const List<const Int> &order, const List<const int8_t> &opens,
                const Array<float, ANY, BINS + 1> &sums) {
    require_length(length(order), "opens needs one entry for each of order", opens);
    require_below(order, length(values), "order names a line that values does not have");
    for (Int i = 0, group = -1, count = length(order); i < count; ++i) {
        group += opens(i) != 0;
        require(group >= 0 && group < length(sums), "sums needs one line for each group");
        const float *line = values.data() + order(i) * (BINS + 1);
        float *sum = sums.data() + group * (BINS + 1);
        for (int b = 0; b <= BINS; ++b) sum[b] += line[b];
    }
}

}  // namespace

void define_outside(nb::module_ &module) {
    module.attr("BUCKETS") = BUCKETS;
    define_struct(module, "Surroundings", make_surroundings, "baths", "prefactors", "rates", "energies", "spreads", "offsets",
                  "neighbours", "squares", "tails", "max_modes", "max_particles", "max_quanta", "kinds");
    define_struct(module, "Bins", make_bins, "centres", "widths", "damping", "closed", "strengths", "escapes", "doubt", "lasting",
                  "gains", "tail", "distance", "frozen");
    define(module, "close_links", close_links, "model", "rows", "mask", "unit", "diagonal");
    define(module, "census", census, "model", "bins", "rows", "mask", "weights", "floor", "totals");
    define(module, "bucket_edges", bucket_edges, "edges");
    define(module, "propose", propose, "model", "bins", "rows", "mask", "weights", "floor", "threshold", "states", "sites", "modes",
           "changes", "values");
    define(module, "add_groups", add_groups, "values", "order", "opens", "sums");
}
