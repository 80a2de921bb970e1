"""Filters as source code for other machines."""

from estimkit.export._export import Export, export_c

__all__ = ["Export", "export_c"]
