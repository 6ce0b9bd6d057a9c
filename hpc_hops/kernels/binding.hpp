// How a kernel takes its arguments from Python.
//
// An Array has its dtype, its number of axes and its row-major layout in its type, and anything else is a TypeError.
// Nothing is converted, since a kernel would then write into a copy. Lengths that must agree are checked by `require`.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>

#include <stdexcept>
#include <type_traits>
#include <vector>

namespace nb = nanobind;

constexpr nb::ssize_t ANY = -1;
template <class T, nb::ssize_t... Shape> using Array = nb::ndarray<T, nb::shape<Shape...>, nb::c_contig, nb::device::cpu>;
template <class T> using List = Array<T, ANY>;
template <class T> using Table = Array<T, ANY, ANY>;

template <class... Properties> int64_t length(const nb::ndarray<Properties...> &array, size_t axis = 0) {
    return int64_t(array.shape(axis));
}

// A ValueError in Python.
inline void require(bool condition, const char *message) {
    if (!condition) throw std::invalid_argument(message);
}

template <class... Arrays> void require_length(int64_t wanted, const char *message, const Arrays &...arrays) {
    require(((length(arrays) == wanted) && ...), message);
}

// `offsets` must cut `entries` things into `parts` runs.
template <class Offsets> void require_offsets(const Offsets &offsets, int64_t parts, int64_t entries, const char *message) {
    require(parts >= 0 && length(offsets) == parts + 1 && offsets.data()[0] == 0 && offsets.data()[parts] == entries, message);
}

template <class Indices> void require_below(const Indices &indices, int64_t bound, const char *message) {
    bool inside = true;
    for (int64_t i = 0, count = length(indices); i < count; ++i) inside &= uint64_t(indices.data()[i]) < uint64_t(bound);
    require(inside, message);
}

// Keeps alive the arrays into which a struct points.
class Keeper {
public:
    template <class... Properties> auto operator()(const nb::ndarray<Properties...> &array) {
        arrays.emplace_back(array);
        return array.data();
    }

private:
    std::vector<nb::ndarray<nb::ro>> arrays;
};

template <class T> constexpr bool is_array = false;
template <class... Properties> constexpr bool is_array<nb::ndarray<Properties...>> = true;

template <class T> auto argument(const char *name) {
    if constexpr (is_array<std::decay_t<T>>) return nb::arg(name).noconvert();
    else return nb::arg(name);
}

// Offer a kernel to Python, with one name for each of its arguments. Other threads may run while it does.
template <class Result, class... Arguments, class... Names>
void define(nb::module_ &module, const char *name, Result (*kernel)(Arguments...), Names... names) {
    module.def(name, kernel, argument<Arguments>(names)..., nb::call_guard<nb::gil_scoped_release>());
}

// The same for a method of a struct.
template <class Struct, class Result, class... Arguments, class... Names>
void define_method(nb::class_<Struct> &type, const char *name, Result (Struct::*method)(Arguments...) const, Names... names) {
    type.def(name, method, argument<Arguments>(names)..., nb::call_guard<nb::gil_scoped_release>());
}

// Let Python make a struct by calling `make`.
template <class Struct, class... Arguments, class... Names>
void define_init(nb::class_<Struct> &type, Struct (*make)(Arguments...), Names... names) {
    auto init = [make](Struct *self, Arguments... arguments) { new (self) Struct(make(arguments...)); };
    type.def("__init__", init, argument<Arguments>(names)...);
}

template <class Struct, class... Arguments, class... Names>
void define_struct(nb::module_ &module, const char *name, Struct (*make)(Arguments...), Names... names) {
    nb::class_<Struct> type(module, name);
    define_init(type, make, names...);
}
