"""Text as outlines from the installed fonts. Glyphs are cached, because typesetting is slow."""

import re
import warnings
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from gridrel.report.drawing.shapes import FONTS

_FALLBACK_FONTS = (
    "DejaVu Sans",  # Comes with matplotlib.
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "WenQuanYi Zen Hei", "Microsoft YaHei", "Malgun Gothic"),
    *("Yu Gothic", "PingFang SC", "Hiragino Sans GB", "Arial Unicode MS"),
)
# Latin letters and symbols have one form in any context. Other scripts join or run right to left.
_CONTEXT_FREE_TEXT = re.compile("[ -\u024f\u2010-\u2027\u2190-\u22ff]*")


class Glyphs(NamedTuple):
    """A text outline in em units, from the start of the baseline, with y upwards."""

    path: Path
    width: float
    # False if a character is in no installed font, and so is drawn as a box.
    is_complete: bool


@lru_cache(maxsize=1024)
def typeset_text(text: str, bold: bool) -> Glyphs:
    runs = [_typeset_run(run, bold) for run in (text if _CONTEXT_FREE_TEXT.fullmatch(text) else [text])]
    starts = np.cumsum([0, *(run.width for run in runs)])
    points = [np.add(run.path.vertices, (start, 0)) for run, start in zip(runs, starts, strict=False)]
    path = Path(np.concatenate(points), np.concatenate([np.asarray(run.path.codes) for run in runs]))
    return Glyphs(path, float(starts[-1]), all(run.is_complete for run in runs))


@lru_cache(maxsize=4096)
def _typeset_run(text: str, bold: bool) -> Glyphs:
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        points, codes = text_to_path.get_text_path(_get_font(bold), text)
        # Only ink is measured, so the enclosing bars include the side bearings.
        width = _measure_ink_width(f"|{text}|", bold) - _measure_ink_width("||", bold)
    path = Path(np.reshape(points, (-1, 2)) / text_to_path.FONT_SCALE, np.array(codes, Path.code_type))
    return Glyphs(
        path, width, not any("missing from font" in str(warning.message) for warning in caught_warnings)
    )


@lru_cache(maxsize=4)
def _measure_ink_width(text: str, bold: bool) -> float:
    return text_to_path.get_text_width_height_descent(text, _get_font(bold), False)[0]


@cache
def _get_font(bold: bool) -> FontProperties:
    installed = {font.name for font in fontManager.ttflist}
    families = [name for name in (*FONTS, *_FALLBACK_FONTS) if name in installed]
    return FontProperties(families, weight="bold" if bold else "normal", size=1)
