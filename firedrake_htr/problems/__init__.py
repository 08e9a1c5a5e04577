"""The two problems of Manns and Nikolić's paper, each taped on a tape of its own."""

from .elliptic import SourceControl, source_control
from .lens import AcousticLens, acoustic_lens

__all__ = ["AcousticLens", "SourceControl", "acoustic_lens", "source_control"]
