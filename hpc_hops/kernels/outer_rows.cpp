// The rows just outside the set: what they add to the diagonal of their neighbours inside, and how much it matters
// that they are missing. hierarchy/outer_rows.py gives the formulas. Energies come scaled to be of order one.
#include <cstring>

#include "common.hpp"

namespace {

// Scores are counted in buckets by the leading bits of their float32: eight for each factor of two, down from 2^16.
constexpr Int BUCKETS = 1024, DROPPED_BITS = 20, FIRST_BUCKET = (127 + 16) * 8 - 1;

// What the model of an outer row's propagator needs. hierarchy/outer_rows.py makes it.
struct Surroundings {
    Baths baths;
    const Complex *prefactors, *rates;
    const double *energies, *spreads;
    const Int *offsets;  // each site's neighbours, the strongest first, with V² and the sum of V² from there on
    const int32_t *neighbours;
    const float *squares, *tails;
    Int max_modes, max_particles, max_quanta;
    const int32_t *kinds;  // of each ladder term: −1, or a number that the weak terms with one rate have in common
    Keeper keeper;
    Int kind_count = 0;
    std::vector<Complex> strengths{};  // L² p of each ladder term
    std::vector<double> sizes{};       // their moduli
};

// The bins of frequency with their half widths, the job's own line width, and whether A has the closure.
struct Bins {
    const float *centres, *widths;
    double damping;
    bool closed;
    Keeper keeper;
};

// The sums over all hops that lead to one outer row of a state. The `light` and its `interference` are thermal terms.
struct Hop { float square, light, interference, weights[BINS]; };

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

    // A null mask stands for a row that lacks all its links. The first quantum by a term that has a kind is offered to
    // `weak`, which says whether it has dealt with it.
    template <class Visit, class Weak> INLINE void for_each_cut(Int site, const uint8_t *mask, Visit visit, Weak weak) const {
        const Baths &baths = model.baths;
        const Word *end = key + occupied, *word = key;
        for (Int term = baths.site_offsets[site], last = baths.site_offsets[site + 1], bit = 0; term < last; ++term, bit += 2) {
            Int mode = baths.modes[term];
            while (word != end && mode_of(*word) < mode) ++word;
            Int quanta = word != end && mode_of(*word) == mode ? quanta_of(*word) : 0;
            int present = mask ? mask[bit / 8] >> bit % 8 : 0;
            if (!(present & 1)) {
                bool allowed = quanta < MAX_QUANTA && quanta != model.max_quanta && (quanta || occupied != model.max_modes) &&
                               (particles != model.max_particles || is_excited(baths.mode_baths[mode], word));
                if (quanta || !allowed || model.kinds[term] < 0 || !weak(term)) visit(outer(site, term, +1, quanta + 1, allowed));
            }
            if (!(present & 2) && quanta) visit(outer(site, term, -1, quanta, true));
        }
    }

    // The row to which a weak term leads, for each unit of its strength. That is too small to add to the row's spread.
    INLINE Outer weak_outer(Int site, Int term) const {
        Int mode = model.baths.modes[term];
        return {site, mode, +1, 1, 0, 1, 1, rate + model.rates[mode], model.spreads[site], true};
    }

    // Σ_j k_j f(w_j).
    template <class Function> INLINE double sum(Function f) const {
        double total = 0;
        for (Int i = 0; i < occupied; ++i) total += double(quanta_of(key[i])) * f(model.rates[mode_of(key[i])]);
        return total;
    }

    Complex rate = 0;

private:
    // A bath's modes are numbered in one run. So if it has quanta, they stand next to where any of its modes would.
    INLINE bool is_excited(Int bath, const Word *place) const {
        const int32_t *baths = model.baths.mode_baths;
        return (place != key + occupied && baths[mode_of(*place)] == bath) || (place != key && baths[mode_of(place[-1])] == bath);
    }

    INLINE Outer outer(Int site, Int term, int change, Int quanta, bool allowed) const {
        Int mode = model.baths.modes[term], end = model.baths.ends[term];
        Complex p = model.prefactors[mode], w = model.rates[mode];
        Complex weight = double(quanta) * model.baths.squares[term];
        Complex square(weight.real() * p.real() - weight.imag() * p.imag(), weight.real() * p.imag() + weight.imag() * p.real());
        double size = double(quanta) * model.sizes[term];
        double onward = size * size / (size + w.real() * w.real() + w.imag() * w.imag());
        double gap = model.energies[site] - model.energies[end];
        return {end, mode, change, quanta, gap, weight.real(), square, rate + double(change) * w, model.spreads[end] + onward, allowed};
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

// Absorption starts from the rows without quanta, which adds nothing to a score. `ThermalTerms` explains the methods.
struct VacuumStart {
    static constexpr bool IS_LINEAR = true;  // A score is in proportion to the strength of the link.
    struct Terms { INLINE void write(float *, float *) const {} };

    INLINE VacuumStart in(const Surroundings &, const State &) const { return {}; }
    INLINE Terms by_link(const Outer &, const float *) const { return {}; }
    INLINE Terms by_hop(Int, const Hop &) const { return {}; }
    INLINE Terms by_unit_hop(Int, const float *) const { return {}; }
    INLINE double unit_interference(Int, const float *) const { return 0; }
    INLINE void add_hop(Int, Int, float, const float *, Hop &) const {}
};

// Emission starts from a thermal state, and then the last two bins hold other weights.
//
// TIME is the imaginary time W_p that is spent on row p. An outer row lies about Δ = escape + Σ k|w| above the emitting
// state, so it would have W_p s/(Δ² + s), where s = |A_rp|². That weight is lost from the spectrum, and Δ times it from
// the energy, but for the closure. This brings in the rows of the partners, which real time alone would never miss.
//
// LIGHT is row p's part in the emitted light, and is passed on in the same way. It is scored with a gain for the site
// and for the red shift of the outer row, so that a dark state's sidebands or a far red tail count as much as they show.
constexpr int LIGHT = BINS - 2, TIME = BINS - 1;

struct ThermalTerms;

// solvers/thermal.py explains these numbers.
struct ThermalStart {
    static constexpr bool IS_LINEAR = false;
    Int mode_count, site_count, brightest;
    const double *strengths, *escapes, *gains;
    double closure_error, memory_rate, log_tail_gain, tail_distance;
    bool is_ground_state;
    Keeper keeper;

    // The quanta that stay behind after the emission have Im w > 0 at T = 0, and otherwise Im w < 0.
    INLINE double red_shift(Complex w) const { return std::max(is_ground_state ? w.imag() : -w.imag(), 0.0); }
    INLINE double tail_gain(double shift) const { return log_tail_gain ? std::exp(log_tail_gain * std::min(shift / tail_distance, 1.0)) : 1; }
    INLINE ThermalTerms in(const Surroundings &model, const State &state) const;
};

// The thermal terms in the scores of the outer rows of one state, whose quanta have this `energy` and red `shift`.
struct ThermalTerms {
    const Surroundings &model;
    const ThermalStart &start;
    double energy, shift;

    struct Terms {
        float time, light, time_score, light_score;
        INLINE void write(float *scores, float *passed) const {
            passed[TIME] = time, passed[LIGHT] = light, scores[TIME] = time_score, scores[LIGHT] = light_score;
        }
    };

    INLINE Terms by_link(const Outer &outer, const float *weights) const {
        Complex w = model.rates[outer.mode];
        bool is_partner = w.imag() < 0;
        double own = std::sqrt(std::norm(w)), quanta = is_partner ? energy + own : std::max(energy + outer.change * own, 0.0);
        double escape = start.escapes[outer.site], square = outer.factor * start.strengths[outer.mode];
        // The closure is made for a state whose quanta are all in this mode. Others lift the outer row, so it overshoots.
        double overshoot = (escape + quanta) / (double(outer.quanta) * (escape + own)) - 1;
        double error = start.closure_error < 1 && outer.change > 0 ? std::max(start.closure_error, overshoot) : start.closure_error;
        double size = (escape + quanta) * (escape + quanta) + square, share = square / size;
        return terms(share * weights[TIME], share * weights[LIGHT], is_partner ? 0 : error * std::sqrt(size), outer.site,
                     shift + outer.change * start.red_shift(w), 0);
    }

    INLINE Terms by_hop(Int site, const Hop &hop) const {
        double size = gap(site) * gap(site) + hop.square;
        return terms(hop.weights[TIME] / size, hop.light, std::sqrt(size), site, shift, hop.interference);
    }

    // The most that a weak hop away from this site could score, for each unit of V².
    INLINE Terms by_unit_hop(Int site, const float *weights) const {
        double size = gap(site) * gap(site);
        return terms(weights[TIME] / size, weights[LIGHT] / size, gap(site), start.brightest, shift, 0);
    }

    // At T = 0 the rows of one state emit together, so a weak hop also adds up to this much for each unit of |V|.
    INLINE double unit_interference(Int site, const float *weights) const { return interference(site, start.brightest, weights) / gap(site); }

    // Light may hop downhill too, so the larger gap of the two sites is taken.
    INLINE void add_hop(Int site, Int other, float square, const float *weights, Hop &hop) const {
        double larger = std::max(gap(site), gap(other)), share = square / (larger * larger + square);
        hop.light += float(share) * weights[LIGHT];
        if (start.is_ground_state) hop.interference += float(std::sqrt(share) * interference(site, other, weights));
    }

private:
    INLINE double gap(Int site) const { return start.escapes[site] + energy; }

    INLINE double interference(Int site, Int other, const float *weights) const {
        return start.is_ground_state ? 2 * weights[LIGHT] * std::sqrt(start.gains[site] * start.gains[other]) * start.tail_gain(shift) : 0;
    }

    INLINE Terms terms(double time, double light, double energy_error, Int site, double outer_shift, double added_light) const {
        // Each sideband has energies of its own in imaginary time. At T = 0 the weights allow for the job's range already.
        double tail = start.tail_gain(outer_shift);
        float time_score = float((start.is_ground_state ? 1 : tail) * time * (energy_error + start.memory_rate));
        // The score for the time covers the weight that is lost from a bright state.
        return {float(time), float(light), time_score, std::max(float(light * start.gains[site] * tail + added_light) - time_score, 0.0f)};
    }
};

// The quanta of partners do not decay in imaginary time, so they add no energy.
INLINE ThermalTerms ThermalStart::in(const Surroundings &model, const State &state) const {
    require(site_count == model.baths.site_count && mode_count == model.baths.mode_count, "the thermal start is of another model");
    double energy = state.sum([](Complex w) INLINED { return w.imag() < 0 ? 0 : std::sqrt(std::norm(w)); });
    return {model, *this, energy, state.sum([&](Complex w) INLINED { return red_shift(w); })};
}

// The score of one outer row. `passed` gets the weights that it would have.
template <class Terms>
INLINE float score_of(const Bins &bins, const float *weights, float square, float energy, float damping, float spread, Complex closure,
                      const Terms &of_start, float *passed) {
    float terms[BINS], score = 0, closure_re = float(closure.real()), closure_im = float(closure.imag());
    for (int b = 0; b < BINS; ++b) {
        float re = bins.centres[b] - energy, blur = spread + bins.widths[b] * bins.widths[b], width = std::sqrt(blur);
        float im = damping + blur / (std::sqrt(re * re + damping * damping) + width);
        float size = 1 / (re * re + im * im), miss_re = re * size - closure_re, miss_im = im * size + closure_im;
        passed[b] = square * weights[b] * size;
        terms[b] = square * weights[b] * std::sqrt(miss_re * miss_re + miss_im * miss_im) + passed[b] * width / 2;
    }
    of_start.write(terms, passed);
    for (int b = 0; b < 8; ++b) terms[b] += terms[b + 8];
    for (int b = 0; b < 4; ++b) score += terms[b] + terms[b + 4];
    return score;
}

// Calls found(state, site, mode, change, score, passed, factor on that) for the outer rows. Returns in `sums` the scores
// of the hops too weak to look at, below `floor`, and those of the rows that the limits forbid.
template <class Start, class Found>
INLINE void score_outer_rows(const Surroundings &model, const Bins &bins, const Start &start, const Rows &rows, const uint8_t *masks,
                             const float *weights, float floor, double *sums, Found found) {
    std::vector<Hop> hops(model.baths.site_count, Hop{});
    std::vector<Int> inside(model.baths.site_count, -1), reached;
    struct Unit { Int row = -1; float score, passed[BINS]; };  // The score of a kind of weak term, for unit strength.
    std::vector<Unit> units(model.kind_count);
    float passed[BINS];
    auto score_row = [&](Int site, const float *from, double square, Complex rate, double spread, Complex closure, auto terms) INLINED {
        float energy = float(model.energies[site] + rate.imag()), damping = float(std::max(rate.real(), 0.0) + bins.damping);
        return score_of(bins, from, float(square), energy, damping, float(spread), closure, terms, passed);
    };
    auto score_link = [&](const Outer &outer, const float *from, auto terms) INLINED {
        Complex closure = bins.closed && outer.allowed ? on_shell(model, outer) : 0;
        return score_row(outer.site, from, std::sqrt(std::norm(outer.square)), outer.rate, outer.spread, closure, terms);
    };
    for (Int s = 0; s < rows.states; ++s) {
        State state(model, rows.key(s), rows.width);
        const auto added = start.in(model, state);
        Int begin = rows.offsets[s], end = rows.offsets[s + 1];
        for (Int row = begin; row < end; ++row) inside[rows.sites[row]] = s;
        for (Int row = begin; row < end; ++row) {
            Int site = rows.sites[row];
            const float *own = weights + row * BINS;
            state.for_each_cut(site, masks ? masks + row * model.baths.mask_bytes : nullptr, [&](const Outer &outer) INLINED {
                float score = score_link(outer, own, added.by_link(outer, own));
                if (outer.allowed) found(s, outer.site, outer.mode, outer.change, score, passed, 1);
                else sums[1] += score;
            }, [&](Int term) INLINED {
                if (!Start::IS_LINEAR) return false;
                Unit &unit = units[model.kinds[term]];
                if (unit.row != row) {
                    unit.score = score_link(state.weak_outer(site, term), own, VacuumStart::Terms{});
                    std::copy_n(passed, BINS, unit.passed), unit.row = row;
                }
                float size = float(model.sizes[term]);
                found(s, site, model.baths.modes[term], +1, unit.score * size, unit.passed, size);
                return true;
            });
            if (end - begin == model.baths.site_count) continue;

            // Follow the hops of this row, the strongest first, until they could no longer reach the floor.
            float quadratic = score_row(site, own, 1, state.rate, model.spreads[site], 0, added.by_unit_hop(site, own));
            double linear = added.unit_interference(site, own);
            for (Int i = model.offsets[site]; i < model.offsets[site + 1]; ++i) {
                Int other = model.neighbours[i];
                if (model.squares[i] * quadratic < floor && model.squares[i] * linear * linear <= double(floor) * floor) {
                    sums[0] += model.tails[i] * quadratic;
                    break;
                }
                if (inside[other] == s) continue;
                if (hops[other].square == 0) reached.push_back(other);
                hops[other].square += model.squares[i];
                for (int b = 0; b < BINS; ++b) hops[other].weights[b] += model.squares[i] * own[b];
                added.add_hop(site, other, model.squares[i], own, hops[other]);
            }
        }
        for (Int site : reached) {
            found(s, site, 0, 0, score_row(site, hops[site].weights, 1, state.rate, model.spreads[site], 0, added.by_hop(site, hops[site])), passed, 1);
            hops[site] = Hop{};
        }
        reached.clear();
    }
}

Surroundings make_surroundings(const Baths &baths, const List<const Complex> &prefactors, const List<const Complex> &rates,
                               const List<const double> &energies, const List<const double> &spreads, const List<const Int> &offsets,
                               const List<const int32_t> &neighbours, const List<const float> &squares, const List<const float> &tails,
                               Int max_modes, Int max_particles, Int max_quanta, const List<const int32_t> &kinds) {
    Int terms = baths.site_offsets[baths.site_count];
    require_length(terms, "every ladder term needs a kind", kinds);
    require_length(baths.mode_count, "every mode needs a prefactor and a rate", prefactors, rates);
    require_length(baths.site_count, "every site needs an energy and a spread", energies, spreads);
    require_length(length(neighbours), "every neighbour needs a square and a tail", squares, tails);
    require_offsets(offsets, baths.site_count, length(neighbours), "offsets must share the neighbours out among the sites");
    require_below(neighbours, baths.site_count, "a neighbour is no site");
    Keeper keep;
    Surroundings model{baths, keep(prefactors), keep(rates), keep(energies), keep(spreads), keep(offsets), keep(neighbours), keep(squares),
                       keep(tails), max_modes, max_particles, max_quanta, keep(kinds), std::move(keep)};
    for (Int term = 0; term < terms; ++term) {
        model.kind_count = std::max<Int>(model.kind_count, kinds(term) + 1);
        model.strengths.push_back(baths.squares[term] * prefactors(baths.modes[term]));
        model.sizes.push_back(std::sqrt(std::norm(model.strengths.back())));
    }
    return model;
}

Bins make_bins(const Array<const float, BINS> &centres, const Array<const float, BINS> &widths, double damping, bool closed) {
    Keeper keep;
    return {keep(centres), keep(widths), damping, closed, std::move(keep)};
}

ThermalStart make_thermal_start(const List<const double> &strengths, const List<const double> &escapes, const List<const double> &gains,
                                double closure_error, double memory_rate, double log_tail_gain, double tail_distance, bool is_ground_state) {
    require_length(length(escapes), "every site needs an escape rate and a gain", gains);
    Int brightest = std::max_element(gains.data(), gains.data() + length(gains)) - gains.data();
    Keeper keep;
    return {length(strengths), length(escapes), brightest, keep(strengths), keep(escapes), keep(gains), closure_error, memory_rate,
            log_tail_gain, tail_distance, is_ground_state, std::move(keep)};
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
    struct Sum { Int term = -1; Complex strength = 0; };
    std::vector<Sum> sums(model.kind_count);
    std::vector<Int> met;
    for (Int s = 0; s < rows.states; ++s) {
        State state(model, rows.key(s), rows.width);
        for (Int row = rows.offsets[s]; row < rows.offsets[s + 1]; ++row) {
            state.for_each_cut(rows.sites[row], masks + row * model.baths.mask_bytes, [&](const Outer &outer) INLINED {
                if (outer.allowed) entries[row] += unit * outer.square * on_shell(model, outer);
            }, [&](Int term) INLINED {
                Sum &sum = sums[model.kinds[term]];
                if (sum.term < 0) met.push_back(model.kinds[term]);
                sum.term = term, sum.strength += model.strengths[term];
                return true;
            });
            for (Int kind : met) {
                entries[row] += unit * sums[kind].strength * on_shell(model, state.weak_outer(rows.sites[row], sums[kind].term));
                sums[kind] = Sum{};
            }
            met.clear();
        }
    }
}

// Add to `totals` the number of outer rows in each bucket, then the sum of their scores, then the two `sums` above.
template <class Start>
void count_scores(const Surroundings &model, const Bins &bins, const Start &start, const Rows &rows, const Mask &mask,
                  const Weights &weights, double floor, const Array<double, 2 * BUCKETS + 2> &totals) {
    require_length(rows.size(), "weights needs one line for each row", weights);
    const uint8_t *masks = checked(mask, model, rows);
    double *counts = totals.data(), *scores = counts + BUCKETS;
    vectorised([&]() INLINED {
        score_outer_rows(model, bins, start, rows, masks, weights.data(), float(floor), scores + BUCKETS, [&](Int, Int, Int, int, float score, const float *, float) INLINED {
            uint32_t bits;
            std::memcpy(&bits, &score, 4);
            Int bucket = std::clamp<Int>(FIRST_BUCKET - Int(bits >> DROPPED_BITS), 0, BUCKETS - 1);
            counts[bucket] += 1, scores[bucket] += score;
        });
    });
}

// List the outer rows that score at least `threshold`, as far as there is room. Returns how many there are.
// An empty mask stands for rows that lack all their links.
template <class Start>
Int propose(const Surroundings &model, const Bins &bins, const Start &start, const Rows &rows, const Mask &mask, const Weights &weights,
            double floor, double threshold, const List<Int> &states, const List<int32_t> &sites, const List<int32_t> &modes,
            const List<int8_t> &changes, const Array<float, ANY, BINS + 1> &values) {
    Int room = length(states), count = 0;
    require_length(rows.size(), "weights needs one line for each row", weights);
    require_length(room, "the outputs must be equally long", sites, modes, changes, values);
    const uint8_t *masks = mask.size() ? checked(mask, model, rows) : nullptr;
    double sums[2] = {};
    vectorised([&]() INLINED {
        score_outer_rows(model, bins, start, rows, masks, weights.data(), float(floor), sums, [&](Int state, Int site, Int mode, int change, float score, const float *passed, float factor) INLINED {
            if (!(score >= threshold) || count++ >= room) return;
            Int i = count - 1;
            states(i) = state, sites(i) = int32_t(site), modes(i) = int32_t(mode), changes(i) = int8_t(change);
            for (int b = 0; b < BINS; ++b) values(i, b) = factor * passed[b];
            values(i, BINS) = score;
        });
    });
    return count;
}

template <class Start> void define_scoring(nb::module_ &module) {
    define(module, "count_scores", count_scores<Start>, "model", "bins", "start", "rows", "mask", "weights", "floor", "totals");
    define(module, "propose", propose<Start>, "model", "bins", "start", "rows", "mask", "weights", "floor", "threshold", "states", "sites",
           "modes", "changes", "values");
}

}  // namespace

void define_outer_rows(nb::module_ &module) {
    module.attr("BUCKETS") = BUCKETS;
    define_struct(module, "Surroundings", make_surroundings, "baths", "prefactors", "rates", "energies", "spreads", "offsets",
                  "neighbours", "squares", "tails", "max_modes", "max_particles", "max_quanta", "kinds");
    define_struct(module, "Bins", make_bins, "centres", "widths", "damping", "closed");
    nb::class_<VacuumStart>(module, "VacuumStart").def(nb::init<>());
    define_struct(module, "ThermalStart", make_thermal_start, "strengths", "escapes", "gains", "closure_error", "memory_rate",
                  "log_tail_gain", "tail_distance", "is_ground_state");
    define(module, "close_links", close_links, "model", "rows", "mask", "unit", "diagonal");
    define_scoring<VacuumStart>(module);
    define_scoring<ThermalStart>(module);
}
