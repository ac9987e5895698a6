"""The reinforcements of the load-point study, as candidates of the planner."""

from collections.abc import Sequence

from gridrel.grid.candidate import Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.planning.build import build_candidates


def build_duplicates(case: GridCase, originals: Sequence[int]) -> tuple[GridCase, list[int]]:
    """Return `case` with a parallel copy of each component in `originals`, and the indices of the copies."""
    candidates = [
        Candidate(item.name, "unit" if item.is_source else "line", element=item.element, row=item.row)
        for item in (case.topology.components[index] for index in originals)
    ]
    built_case, keys = build_candidates(case, candidates)
    return built_case, [built_case.topology.position[key] for key, *_ in keys]
