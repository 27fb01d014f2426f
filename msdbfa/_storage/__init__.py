"""Fitted models in ``.npz`` files. ``docs/file-format.md`` describes the format."""
