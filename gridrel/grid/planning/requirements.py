"""Resolve and validate the `requires` and `excludes` of candidates."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import chain

import networkx as nx

from gridrel._core.text import format_name_list
from gridrel.errors import Problem, format_suggestion, raise_problems
from gridrel.grid.candidate import Candidate


def resolve_requirements(
    rows: Sequence[Candidate],
    groups: Sequence[Sequence[Candidate]],
    get_alternative_key: Callable[[Candidate], Hashable],
) -> list[Candidate]:
    """Return the candidates in `groups`, which `rows` expand to, with valid and symmetric relations.

    The name of a row stands for all its candidates in `excludes`. Candidates with equal keys exclude each
    other. Candidates that require each other are valid: they are built together or not at all.
    """
    candidates = list(chain.from_iterable(groups))
    raise_problems(dict.fromkeys(_find_duplicate_names(candidates)))
    members = {
        row.name: [candidate.name for candidate in group] for row, group in zip(rows, groups, strict=True)
    }
    members |= {candidate.name: [candidate.name] for candidate in candidates}
    raise_problems(problem for row in rows for problem in _find_invalid_references(row, members))
    alternatives = defaultdict(list)
    for candidate in candidates:
        alternatives[get_alternative_key(candidate)].append(candidate.name)
    exclusions: dict[str, set[str]] = defaultdict(set)
    for candidate in candidates:
        excluded = chain.from_iterable(members[name] for name in candidate.excludes)
        for name in {*excluded, *alternatives[get_alternative_key(candidate)]} - {candidate.name}:
            exclusions[candidate.name].add(name)
            exclusions[name].add(candidate.name)
    candidates = [
        candidate._replace(
            requires=tuple(dict.fromkeys(members[name][0] for name in candidate.requires)),
            excludes=tuple(sorted(exclusions[candidate.name])),
        )
        for candidate in candidates
    ]
    raise_problems(_find_contradictions(candidates))
    return candidates


def _find_duplicate_names(candidates: Sequence[Candidate]) -> Iterator[Problem]:
    first_by_name: dict[str, Candidate] = {}
    reported = set()
    for candidate in candidates:
        first = first_by_name.setdefault(candidate.name, candidate)
        if first is not candidate and candidate.location not in reported:
            reported.add(candidate.location)
            message = (
                f"the candidate {candidate.name} is listed twice, here and in {first.location}. "
                "Keep one, or give each its own name."
            )
            yield Problem(message, candidate.location)


def _find_invalid_references(row: Candidate, members: dict[str, list[str]]) -> Iterator[Problem]:
    for column, names in (("requires", row.requires), ("excludes", row.excludes)):
        for name in names:
            if name not in members:
                remedy = format_suggestion(name, members) or " Use a name from the column name."
                yield Problem(f"{column} has {name!r}, which is no candidate.{remedy}", row.location)
            elif column == "requires" and len(members[name]) != 1:
                message = (
                    f"requires has {name!r}, which stands for {len(members[name])} locations. "
                    "Require a row that has a location."
                )
                yield Problem(message, row.location)
            elif members[name] == [row.name]:
                yield Problem(f"{name!r} {column} itself. Remove it from {column}.", row.location)


def _find_contradictions(candidates: Sequence[Candidate]) -> Iterator[Problem]:
    """Yield a problem for each row whose transitive requirements contain two that exclude each other."""
    by_name = {candidate.name: candidate for candidate in candidates}
    graph = nx.DiGraph([(candidate.name, name) for candidate in candidates for name in candidate.requires])
    reported = set()
    for candidate in candidates:
        if not candidate.requires or candidate.location in reported:
            continue
        required = sorted(nx.descendants(graph, candidate.name))
        closure = [candidate.name, *required]
        pairs = ((name, other) for name in closure for other in by_name[name].excludes if other in closure)
        if pair := next(pairs, None):
            reported.add(candidate.location)
            message = (
                f"{candidate.name!r} can never be built: it requires {format_name_list(required)}, "
                f"but {pair[0]!r} and {pair[1]!r} exclude each other or share a location. "
                "Remove a name from requires or excludes."
            )
            yield Problem(message, candidate.location)
