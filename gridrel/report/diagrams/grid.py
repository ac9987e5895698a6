"""The diagrams of a grid study."""

from gridrel.errors import LimitError
from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.grid.security.result import SecurityAnalysis
from gridrel.grid.study.methods.paths.rooted_tree import RootedTree
from gridrel.grid.study.result import Study
from gridrel.report.diagrams.dispatch import (
    MAX_PATHS,
    MAX_PREVIEW_PATHS,
    draw_by_type,
)
from gridrel.report.drawing.rooted_tree import draw_rooted_tree
from gridrel.report.drawing.shapes import Drawing
from gridrel.report.views import security
from gridrel.report.views.interruptions import grid_diagram as interruptions
from gridrel.report.views.study.grid_diagram import GridDiagram


@draw_by_type.register
def _draw_rooted_tree(tree: RootedTree, is_preview: bool) -> list[Drawing]:
    if len(tree.nodes) > MAX_PATHS + 1 and not is_preview:
        raise LimitError(
            f"at most {MAX_PATHS:,} paths are drawn. Lower max_paths for the tree of {tree.load}."
        )
    return [draw_rooted_tree(tree, MAX_PREVIEW_PATHS if is_preview else MAX_PATHS)]


@draw_by_type.register
def _draw_study(study: Study, is_preview: bool) -> list[Drawing]:
    return [GridDiagram(study).draw_overview()]


@draw_by_type.register
def _draw_interruption_study(study: InterruptionStudy, is_preview: bool) -> list[Drawing]:
    return [interruptions.GridDiagram(study).draw_overview()]


@draw_by_type.register
def _draw_security_analysis(result: SecurityAnalysis, is_preview: bool) -> list[Drawing]:
    return [security.GridDiagram(result).draw_overview()]
