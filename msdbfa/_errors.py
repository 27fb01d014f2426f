"""The one exception that a search may catch."""


class FitError(ValueError):
    """A model cannot be fitted to some rows, though another model might be.

    Code that tries many models catches this alone, so that a bug never passes for a bad model.
    """
