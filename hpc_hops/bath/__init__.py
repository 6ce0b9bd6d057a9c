"""A job's baths: how they act on the sites, their exact correlation functions, and the fit of exponents to those."""
