"""A row takes a Lab and yields Figures. It asserts that every answer is right.

Each module here names its rows in `ROWS`.
"""

import importlib
import pkgutil

_FIRST = ("requests", "streams", "overload", "lookups", "starts", "footprint", "scale")


def find():
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    modules = [importlib.import_module(f"{__name__}.{n}") for n in dict.fromkeys([*_FIRST, *names])]
    return {name: row for module in modules for name, row in module.ROWS.items()}
