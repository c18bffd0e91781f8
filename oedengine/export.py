"""The path under which `result_csv` was released."""

from oedengine.reports.spreadsheet import result_csv

__all__ = ["result_csv"]
