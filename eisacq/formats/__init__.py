"""Vendors' files in, text exports out."""

from eisacq.formats.options import ReadOptions
from eisacq.formats.reading import read_file, require_spectra

__all__ = ["ReadOptions", "read_file", "require_spectra"]
