"""Classes that a config names as ``module.Class``."""

import importlib
from collections.abc import Callable
from typing import Any


def imported(class_path: str) -> Callable[..., Any]:
    module, _, name = class_path.rpartition(".")
    try:
        found: Callable[..., Any] = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImportError(f"cannot import the class_path {class_path}: {error}") from None
    return found
