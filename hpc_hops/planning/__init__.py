"""From an observable to all that is fixed before a hierarchy is built: exponents, basis, window, budget and memory."""
