"""Learn what happens in pixels, points or households from outcomes published for groups of them.

The public names are those listed in ``__init__.pyi``; every submodule is private. They load on
first use, so that ``geoagg --help`` need not import the scientific stack.

Examples that name files, such as ``counties.gpkg``, run in the folder ``demo/inputs``, which the
command ``geoagg demo --out demo`` writes.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
