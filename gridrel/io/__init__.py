"""Files in and out: grids, tables, models and results."""

from typing import TYPE_CHECKING

from gridrel._lazy import lazy_exports

if TYPE_CHECKING:
    from gridrel.io.esd import read_esd
    from gridrel.io.event_tree import read_event_tree
    from gridrel.io.fault_tree import read_fault_tree, write_fault_tree
    from gridrel.io.grids import read_grid
    from gridrel.io.scheme import read_scheme
    from gridrel.io.study_result import read_study_result
    from gridrel.io.template import write_template

__all__ = [
    "read_esd",
    "read_event_tree",
    "read_fault_tree",
    "read_grid",
    "read_scheme",
    "read_study_result",
    "write_fault_tree",
    "write_template",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "gridrel.io.esd": ("read_esd",),
        "gridrel.io.event_tree": ("read_event_tree",),
        "gridrel.io.fault_tree": ("read_fault_tree", "write_fault_tree"),
        "gridrel.io.grids": ("read_grid",),
        "gridrel.io.scheme": ("read_scheme",),
        "gridrel.io.study_result": ("read_study_result",),
        "gridrel.io.template": ("write_template",),
    },
)
