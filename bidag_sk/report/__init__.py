"""One self-contained HTML page about a fit. Only `write_report` is public."""

from bidag_sk.report.page import render_report, write_report

__all__ = ["render_report", "write_report"]
