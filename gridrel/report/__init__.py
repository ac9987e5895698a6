"""Tables, diagrams and reports. Reads results and computes none."""

from typing import TYPE_CHECKING

from gridrel._lazy import lazy_exports

if TYPE_CHECKING:
    from gridrel.report.diagrams import save_diagram
    from gridrel.report.folder import write_report

__all__ = ["save_diagram", "write_report"]

__getattr__ = lazy_exports(
    __name__, {"gridrel.report.diagrams": ("save_diagram",), "gridrel.report.folder": ("write_report",)}
)
