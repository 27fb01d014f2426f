"""An import hook for the modules that old pickles name, and that the package no longer has."""

from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


class OldModuleFinder(MetaPathFinder, Loader):
    """Python asks this finder last, so the old formats are imported only when they are needed."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Return how to make an old module, or None for any other name."""
        if not name.startswith("msdbfa._"):
            return None
        from msdbfa._io.legacy.classes import OLD_MODULES

        return ModuleSpec(name, self, is_package=True) if name in OLD_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        """Fill an old module with what now stands for its classes."""
        from msdbfa._io.legacy.classes import OLD_MODULES

        vars(module).update(OLD_MODULES[module.__name__])
