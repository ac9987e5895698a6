"""Text measurement and wrapping without a font, so that layouts are identical on every machine."""

import re
import unicodedata
from functools import lru_cache

from gridrel.report.drawing.shapes import Text
from gridrel.report.names import escape_unprintable

# Widths in em, rounded up from those that Arial and Helvetica share.
_CHARACTER_WIDTHS = {
    character: width
    for letters, width in (
        ("ijl'|", 0.23),
        (" !,./:;I[\\]ft", 0.28),
        ('()-r`{}"*', 0.36),
        ("Jcksvxyz^", 0.5),
        ("0123456789abdeghnopquL#$?_–", 0.56),
        ("FTZ+<=>~×≥≤", 0.62),
        ("ABEKPSVXY&", 0.67),
        ("CDHNRUw", 0.73),
        ("GOQ", 0.78),
        ("Mm%", 0.89),
        ("W@…—→", 1.02),
    )
    for character in letters
}
_BOLD_FACTOR = 1.09
_WORD = re.compile(r"[^ _/-]*[ _/-]*")


@lru_cache(maxsize=4096)
def _get_character_width(character: str) -> float:
    if unicodedata.combining(character):
        return 0.0
    if unicodedata.east_asian_width(character) in "WF":
        return 1.02
    return _CHARACTER_WIDTHS.get(
        unicodedata.normalize("NFD", character)[0], 0.78 if character.isupper() else 0.64
    )


@lru_cache(maxsize=4096)
def measure_text_width(text: str, size: float = 12, bold: bool = False) -> float:
    return sum(map(_get_character_width, text)) * size * (_BOLD_FACTOR if bold else 1)


def to_single_line(text: object) -> str:
    return " ".join(escape_unprintable(text).split())


def elide_text(text: object, width: float, size: float = 12, bold: bool = False) -> str:
    """Return `text`, with its middle elided if it exceeds `width`. Long names mostly differ at an end."""
    line = to_single_line(text)
    if measure_text_width(line, size, bold) <= width:
        return line
    half_width = (width - measure_text_width("…", size, bold)) / 2
    return (
        f"{_fit_prefix(line, half_width, size, bold)}…{_fit_prefix(line[::-1], half_width, size, bold)[::-1]}"
    )


def draw_title(title: str, width: float, margin: float = 14) -> Text:
    """Return the title at the top left of a drawing of this `width`."""
    return Text(margin, 20, elide_text(title, width - 2 * margin, 13, True), 13, "start", bold=True)


def wrap_text(text: object, width: float, max_lines: int, size: float = 12, bold: bool = False) -> list[str]:
    """Wrap `text` to `width` in at most `max_lines` lines, eliding the last if necessary."""
    remainder, lines = to_single_line(text), list[str]()
    while len(lines) < max_lines - 1 and measure_text_width(remainder, size, bold) > width:
        prefix = _fit_prefix(remainder, width, size, bold)
        word_ends = [word.end() for word in _WORD.finditer(remainder[: len(prefix) + 2])]
        break_index = max(
            (end for end in word_ends if len(remainder[:end].rstrip()) <= len(prefix)), default=len(prefix)
        )
        lines.append(remainder[:break_index].rstrip())
        remainder = remainder[break_index:].lstrip()
    return [*lines, elide_text(remainder, width, size, bold)] if remainder else lines


def _fit_prefix(text: str, width: float, size: float, bold: bool) -> str:
    prefix_width = 0.0
    for count, character in enumerate(text):
        prefix_width += measure_text_width(character, size, bold)
        if prefix_width > width:
            return text[: max(count, 1)]
    return text
