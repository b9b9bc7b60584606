"""Plan, fly and validate UAV networks for integrated localization and communication.

The public names are listed in __init__.pyi. Each is imported on first use, so that the command starts quickly.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import Any

_HERE = Path(__file__).parent
if not (_HERE / "scenarios").is_dir():  # In a checkout, the four subpackages lie beside this folder.
    __path__.append(str(_HERE.parent))

_STUB = ast.parse((_HERE / "__init__.pyi").read_text(encoding="utf-8"))
_MODULES = {alias.name: line.module for line in _STUB.body if isinstance(line, ast.ImportFrom) for alias in line.names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("ilacsim")
    if name in _MODULES:
        return getattr(import_module(_MODULES[name]), name)
    raise AttributeError(f"module 'ilacsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
