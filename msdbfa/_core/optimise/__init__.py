"""L-BFGS, its parametrisation, the AECM updates and the first guesses."""
