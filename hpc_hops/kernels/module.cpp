// The module hpc_hops.kernels._native: the constants and structs that all kernels share. _native.pyi repeats it for mypy.
#include "common.hpp"

void define_assembly(nb::module_ &);
void define_contractions(nb::module_ &);
void define_enumeration(nb::module_ &);
void define_factor(nb::module_ &);
void define_fraction(nb::module_ &);
void define_lanczos(nb::module_ &);
void define_layouts(nb::module_ &);
void define_outside(nb::module_ &);
void define_rows(nb::module_ &);
void define_series(nb::module_ &);

namespace {

Rows make_rows(const Table<const Word> &keys, const List<const Int> &offsets, const List<const int32_t> &sites) {
    require(length(keys, 1) > 0, "a key needs at least one word");
    require_offsets(offsets, length(keys), length(sites), "offsets must share the sites out among the keys");
    Keeper keep;
    return {length(keys), length(keys, 1), keep(keys), keep(offsets), keep(sites), std::move(keep)};
}

Baths make_baths(const List<const int32_t> &mode_baths, const List<const Int> &mode_offsets, const List<const int32_t> &mode_rungs,
                 const List<const Int> &site_offsets, const List<const int32_t> &sites, const List<const int32_t> &partners,
                 const List<const int32_t> &modes, const List<const Complex> &squares) {
    Int site_count = length(site_offsets) - 1, mode_count = length(mode_baths), rungs = length(sites), most = 0;
    require_length(rungs, "every rung needs a site, a partner, a mode and a square", mode_rungs, partners, modes, squares);
    require_offsets(mode_offsets, mode_count, rungs, "mode_offsets must share the rungs out among the modes");
    require_offsets(site_offsets, site_count, rungs, "site_offsets must share the rungs out among the sites");
    require_below(mode_rungs, rungs, "mode_rungs names a rung that does not exist");
    require_below(sites, site_count, "a rung has a site that does not exist");
    require_below(partners, site_count, "a rung has a partner that does not exist");
    require_below(modes, mode_count, "a rung has a mode that does not exist");
    for (Int site = 0; site < site_count; ++site) most = std::max(most, site_offsets(site + 1) - site_offsets(site));
    Keeper keep;
    return {site_count, mode_count, most / RUNGS_PER_BYTE + 1, keep(mode_baths), keep(mode_offsets), keep(mode_rungs),
            keep(site_offsets), keep(sites), keep(partners), keep(modes), keep(squares), std::move(keep)};
}

}  // namespace

NB_MODULE(_native, module) {
    // A model that a script still holds when it ends is no leak.
    nb::set_leak_warnings(false);
    module.attr("EMPTY") = EMPTY;
    module.attr("QUANTA_BITS") = QUANTA_BITS;
    module.attr("MAX_QUANTA") = MAX_QUANTA;
    module.attr("BINS") = BINS;
    define_struct(module, "Rows", make_rows, "keys", "offsets", "sites");
    nb::class_<Baths> baths(module, "Baths");
    define_init(baths, make_baths, "mode_baths", "mode_offsets", "mode_rungs", "site_offsets", "sites", "partners", "modes", "squares");
    baths.def_ro("mask_bytes", &Baths::mask_bytes);
    for (auto part : {define_assembly, define_contractions, define_enumeration, define_factor, define_fraction, define_lanczos,
                      define_layouts, define_outside, define_rows, define_series})
        part(module);
}
