// The module hpc_hops.kernels._native: the constants and structs that all kernels share. _native.pyi repeats it for mypy.
#include "common.hpp"

void define_assembly(nb::module_ &);
void define_contractions(nb::module_ &);
void define_enumeration(nb::module_ &);
void define_factor(nb::module_ &);
void define_fraction(nb::module_ &);
void define_lanczos(nb::module_ &);
void define_layouts(nb::module_ &);
void define_outer_rows(nb::module_ &);
void define_rows(nb::module_ &);
void define_series(nb::module_ &);

namespace {

Rows make_rows(const Table<const Word> &keys, const List<const Int> &offsets, const List<const int32_t> &sites) {
    require(length(keys, 1) > 0, "a key needs at least one word");
    require_offsets(offsets, length(keys), length(sites), "offsets must share the sites out among the keys");
    Keeper keep;
    return {length(keys), length(keys, 1), keep(keys), keep(offsets), keep(sites), std::move(keep)};
}

Baths make_baths(const List<const int32_t> &mode_baths, const List<const Int> &mode_offsets, const List<const int32_t> &mode_terms,
                 const List<const Int> &site_offsets, const List<const int32_t> &sites, const List<const int32_t> &ends,
                 const List<const int32_t> &modes, const List<const Complex> &squares) {
    Int site_count = length(site_offsets) - 1, mode_count = length(mode_baths), terms = length(sites), most = 0;
    require_length(terms, "every ladder term needs a site, an end, a mode and a square", mode_terms, ends, modes, squares);
    require_offsets(mode_offsets, mode_count, terms, "mode_offsets must share the ladder terms out among the modes");
    require_offsets(site_offsets, site_count, terms, "site_offsets must share the ladder terms out among the sites");
    require_below(mode_terms, terms, "mode_terms names a ladder term that does not exist");
    require_below(sites, site_count, "a ladder term has a site that does not exist");
    require_below(ends, site_count, "a ladder term has an end that does not exist");
    require_below(modes, mode_count, "a ladder term has a mode that does not exist");
    for (Int site = 0; site < site_count; ++site) most = std::max(most, site_offsets(site + 1) - site_offsets(site));
    Keeper keep;
    return {site_count, mode_count, most / TERMS_PER_BYTE + 1, keep(mode_baths), keep(mode_offsets), keep(mode_terms),
            keep(site_offsets), keep(sites), keep(ends), keep(modes), keep(squares), std::move(keep)};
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
    define_init(baths, make_baths, "mode_baths", "mode_offsets", "mode_terms", "site_offsets", "sites", "ends", "modes", "squares");
    baths.def_ro("mask_bytes", &Baths::mask_bytes);
    for (auto part : {define_assembly, define_contractions, define_enumeration, define_factor, define_fraction, define_lanczos,
                      define_layouts, define_outer_rows, define_rows, define_series})
        part(module);
}
