"""The fit of exponents to the baths. `baths.fit_exponents` is the place to start reading."""
