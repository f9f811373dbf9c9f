"""The systems of five papers, which docs/researchers/presets.md describes."""

from sunahead_train.presets.published.catalogue import PRESETS

__all__ = ["PRESETS"]
