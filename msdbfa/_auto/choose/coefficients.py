"""The coefficients of the rule. ``tools/fit_rule.py`` fits them, and writes this file."""

CANDIDATES = {
    "like its mixtures": 0.72,
    "like the best mixtures": 1.83,
    "like the valleys": 1.46,
    "like the valleys x log rows": 0.37,
    "keeps the valleys x log rows": 0.61,
    "like the communities": 1.57,
    "like the cuts x few columns": 5.51,
    "like the cuts x log columns": -0.38,
    "like the cuts x log rows": 0.64,
    "links cut": -0.11,
    "separate clusters": 0.28,
    "least valley depth x log rows": -0.29,
    "explained variance": -1.76,
    "explained variance x few columns": -3.15,
    "entropy x log columns": 0.16,
}
ONE_GROUP = {
    "intercept": 7.72,
    "gain in likelihood": -0.54,
    "gain in likelihood x discrete columns": -0.89,
    "deepest valleys": -8.57,
    "deepest valleys x log rows": -1.09,
    "like its mixtures": -1.94,
    "like the cuts": -6.06,
    "expected ARI": -3.52,
}
