"""The mixtures behind a ``MixtureClassifier``: subclasses, stacking and prediction."""
