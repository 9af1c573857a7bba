"""The compiled loops behind the objectives. Read `core/objectives` first.

The notation is the same in all of them:

    eta        η = log μ, a cell's log mean
    mean       M = Σμ over the cells with one frailty, or μ where there is one cell
    total      N = Σn over the same cells
    variance   κ = 1/r, the frailty's variance
    rho        ρ = log r
    p0         r/(r + M), so that the chance of no events is p0^r
    d_eta_rho  a derivative of the term at hand, here the second one in η and ρ

A kernel allocates nothing: its caller passes in the outputs and any scratch space. Indices are cast to unsigned
integers in hot loops, which spares numba its test for negative ones.
"""
