"""One E-step for each component law, and the pass over rows that they share.

A component has the mixing variable t and q factors z; docs/method.md gives the mathematics. The
modules here use these terms:

===========  ===================================================================================
table        The parameters, with one row for each component. A gradient has the same layout.
shapes       The law's s scalar parameters, such as its degrees of freedom (df).
pair         One row of the data together with one component.
membership   A pair's posterior probability, times the weight of its row.
size         The sum of a component's memberships.
chunk        The rows, a few hundred at most, that a thread works on at one time.
lane         One element of a SIMD vector. Each lane holds a different row.
tile         MAX_LANES rows side by side: quantity k of a row is at k * MAX_LANES + its lane.
slot         One vector's worth of rows, gathered for expectation propagation in one component.
kernel       A C function in simd/laws, compiled once for each instruction set.
scatter      The summed second moments of the latent variables, which AECM needs.
===========  ===================================================================================
"""
