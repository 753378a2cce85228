"""One self-contained HTML page about a fit. The command uses it; it is not public."""

from bidag_sk.report.page import render_report

__all__ = ["render_report"]
