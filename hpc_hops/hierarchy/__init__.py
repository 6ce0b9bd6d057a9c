"""The hierarchy: which rows it has, which rank owns them, and their matrix. Start reading at basis.py.

A *row* is a pair (n, k) of the excited site n and a *state* k, which counts the quanta in each exponent of the baths.
It is one entry of an auxiliary wave function of Zhang, Li and Eisfeld, rescaled so that

    i ∂ψ/∂t = Aψ,     A = H − i k·w + Σ_j √p_j L_j (b_j + b_j†)

is complex symmetric. H joins the rows of one state by *hops*, and the baths join different states by *links*.
"""
