"""Modules that have moved since a release. Importing the old path gives the public names of the new one."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

NEW_PATHS = {
    "dustmpi.inference.bayes": "dustmpi.bayes",
    "dustmpi.inference.fitting": "dustmpi.fitting",
    "dustmpi.inference.validation": "dustmpi.validation",
    "dustmpi.inference.mock": "dustmpi.mocks",
    "dustmpi.inference.mock.skies": "dustmpi.mocks.skies",
    "dustmpi.inference.mock.truth": "dustmpi.mocks.truth",
    "dustmpi.inference.score": "dustmpi.mocks.scores",
    "dustmpi.inference.score.figure": "dustmpi.plotting.comparison",
    "dustmpi.inference.score.measures": "dustmpi.mocks.scores",
    "dustmpi.inference.figures": "dustmpi.plotting.validation",
    "dustmpi.limits": "dustmpi.runtime.limits",
    "dustmpi.maps.plot": "dustmpi.plotting.views",
    "dustmpi.maps.slices": "dustmpi.plotting.slices",
    "dustmpi.maps.style": "dustmpi.plotting.style",
    "dustmpi.parallel": "dustmpi.runtime.ranks",
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in NEW_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        new = vars(import_module(NEW_PATHS[module.__name__]))
        vars(module).update({name: value for name, value in new.items() if not name.startswith("_")})


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _OldPaths())  # first, or an upgraded checkout's empty folders would be found
