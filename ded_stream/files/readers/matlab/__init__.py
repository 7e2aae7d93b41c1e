"""MATLAB files: formats 5 to 7 in `v5`, and 7.3 in `v73`."""

from ded_stream.files.readers.variables import Opaque

MAX_LISTED_CELLS = 4096
"""A cell array that is more than lists of numbers is opened cell by cell, up to this size."""
MIXED_CELLS = Opaque("cells that are not all lists of real numbers")
OBJECT = Opaque("a MATLAB object")
COMPLEX = Opaque("complex numbers")
