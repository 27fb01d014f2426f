"""The base classes of the estimators, and the text that their docstrings share."""
