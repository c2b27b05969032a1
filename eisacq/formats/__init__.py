"""Vendors' files in, text exports out. The readers load on first use, as a dry run needs none."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eisacq.formats.options import ReadOptions
    from eisacq.formats.reading import read_file, require_spectra

__all__ = ["ReadOptions", "read_file", "require_spectra"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.reading"), name)
