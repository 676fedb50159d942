"""Azimuth and elevation of several sources from one snapshot of a sensor array.

`__init__.pyi` lists the public names. They are imported on first use, so that `jade --help` does
not wait for torch.
"""

import lazy_loader

__version__ = "0.5.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
