"""Our top-level packages have common names, which a user's own files can hide."""

import sys
from importlib.util import find_spec
from pathlib import Path


def refuse_shadowed_packages() -> None:
    """Say so plainly, before the wrong module is run and fails in some obscure way."""
    home = Path(__file__).resolve().parent.parent
    for name in ("scenarios", "planner", "sim", "analysis"):
        if name in sys.modules:
            found = getattr(sys.modules[name], "__file__", None)
        else:
            found = spec.origin if (spec := find_spec(name)) else None
        if found is None or Path(found).resolve().parent != home / name:
            raise ImportError(
                f"ilacsim needs its own package {name!r}, but {found or 'another module of that name'} shadows it. "
                f"Rename that file or folder (to my_{name}, say), or start Python with -P."
            )
