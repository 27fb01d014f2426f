"""An import hook for the modules that old pickles name, and that the package no longer has."""

from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


class OldModuleFinder(MetaPathFinder, Loader):
    """Finds the old modules. Python asks it last, so legacy code is imported only when needed."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Return the spec of an old module, or None for any other name."""
        if not name.startswith(("msdbfa._", "msdbfa.inference._")):
            return None
        from msdbfa._io.legacy.classes import OLD_MODULES

        return ModuleSpec(name, self, is_package=True) if name in OLD_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        """Fill an old module with the stand-ins for its classes and functions."""
        from msdbfa._io.legacy.classes import OLD_MODULES

        vars(module).update(OLD_MODULES[module.__name__])
