"""L-BFGS and its coordinates, the AECM updates, and the starting parameters.

The modules here use these terms:

===============  ===============================================================================
table            The parameters, with one row for each component.
shapes           The law's s scalar parameters, such as its degrees of freedom (df).
statistics       What a pass returns: the log-likelihood, and then its gradient laid out as a
                 table, with each component's size in the place of its mixing weight.
size             The sum of a component's memberships.
x                The unconstrained coordinates of a table, in which L-BFGS works.
metric           An approximate inverse of Fisher's information, which turns a gradient into a
                 step. It is the preconditioner of L-BFGS.
alpha            A skewness over the standard deviation of its noise.
diagonal, dense  The two forms of the skewness: a diagonal p x p matrix, or a p x r matrix whose
                 columns are called directions.
===============  ===============================================================================
"""
