"""The compiled hot path."""

from importlib.util import find_spec

if find_spec("msdbfa._core.common.runtime") is None:
    raise ImportError(
        "msdbfa's compiled core is missing, so this is an unbuilt checkout. Build it with "
        "`pip install -e .` in the checkout's top folder. If msdbfa is already installed, "
        "start Python from another folder."
    )
