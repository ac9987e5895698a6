"""Formatting of counts and name lists in messages."""

from collections.abc import Sequence


def format_name_list(names: Sequence[str], max_count: int = 5) -> str:
    """Join the first `max_count` names, and say how many more there are."""
    return ", ".join(names[:max_count]) + (
        f" and {len(names) - max_count} more" if len(names) > max_count else ""
    )


def format_count(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def format_quoted_names(names: Sequence[str]) -> str:
    return format_name_list([repr(name) for name in names])
