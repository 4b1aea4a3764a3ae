"""Saved results, tables, plots and the report."""

from qcjax.report import plot
from qcjax.report.folder import check_folder, write_report
from qcjax.report.saving import load, save
from qcjax.report.tables import to_csv, to_latex

__all__ = ["check_folder", "load", "plot", "save", "to_csv", "to_latex", "write_report"]
