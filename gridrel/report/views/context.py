"""The result that a page presents, and its level of detail."""

from dataclasses import dataclass
from functools import cached_property

from gridrel._core.result import Result
from gridrel.report.views.tables import Frames, format_csv_note

PLANNED_OUTAGE_PREFIX = "planned_outage_"


@dataclass(frozen=True)
class ViewContext:
    """A result and whether to build its summary or its full page.

    A summary, for the terminal and notebooks, has short tables and no figures, selectors or scripts. It omits
    whatever is slow to compute.
    """

    result: Result
    is_summary: bool

    @cached_property
    def frames(self) -> Frames:
        outage = self.result.planned_outage
        tables = outage.tables() if isinstance(outage, Result) else {}
        return self.result.tables() | {
            PLANNED_OUTAGE_PREFIX + name: table for name, table in tables.items() if len(table)
        }

    def select_by_detail[Choice](self, summary_value: Choice, full_value: Choice) -> Choice:
        return summary_value if self.is_summary else full_value

    def format_truncation_note(self, row_count: int, displayed_count: int, key: str) -> str:
        """Return the note below a table that shows only its first rows, or "" if it is complete."""
        if self.is_summary and row_count > displayed_count:
            return f"The first {displayed_count:,} of {row_count:,} rows."
        return format_csv_note(row_count, displayed_count, key)
