"""Rasterization of a drawing to PNG with matplotlib's Agg renderer."""

import io
import math
from collections.abc import Sequence
from itertools import batched

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgba
from matplotlib.path import Path
from matplotlib.transforms import Affine2D
from PIL import Image

from gridrel._core import progress
from gridrel.errors import LimitError
from gridrel.report.drawing.glyphs import typeset_text
from gridrel.report.drawing.shapes import WHITE, Box, Dots, Drawing, Lines, Outline, Point, ShapeStyle, Text
from gridrel.report.drawing.text_metrics import measure_text_width

_SCALE = 1.5
# A drawing is enlarged only up to this size, because the encoding time grows with the pixel count.
_MAX_ENLARGED_PIXELS = 3_000_000
_MAX_PIXELS = 60_000_000
_MAX_SIDE_PIXELS = 60_000
# Agg limits the number of pixels that one path may cross.
_POLYLINES_PER_PATH = 200
_BEZIER_CIRCLE_FACTOR = 0.5523


def to_png(drawing: Drawing) -> bytes:
    area = drawing.width * drawing.height
    scale = min(
        _SCALE,
        max(math.sqrt(_MAX_ENLARGED_PIXELS / area), 1),
        math.sqrt(_MAX_PIXELS / area),
        _MAX_SIDE_PIXELS / max(drawing.width, drawing.height),
    )
    if scale < 1:
        raise LimitError(
            f"the diagram of {drawing.title!r} is {drawing.width:,.0f} by {drawing.height:,.0f} pixels, "
            f"and a PNG may have {_MAX_PIXELS:,} in all and {_MAX_SIDE_PIXELS:,} on a side. Save it as SVG."
        )
    rasterizer = _Rasterizer(drawing, scale)
    rasterizer.render_drawing(drawing, 0, 0)
    if rasterizer.has_missing_glyphs:
        progress.emit_notice(
            f"No installed font has all the letters in the PNG of {drawing.title!r}. The SVG has them."
        )
    stream = io.BytesIO()
    image = Image.fromarray(np.asarray(rasterizer.renderer.buffer_rgba())).convert("RGB")
    image.save(stream, "PNG", dpi=(96 * scale, 96 * scale), compress_level=3)
    return stream.getvalue()


class _Rasterizer:
    def __init__(self, drawing: Drawing, scale: float) -> None:
        self.scale, self.has_missing_glyphs = scale, False
        self.height = math.ceil(drawing.height * scale)
        # At this resolution one typographic point is one of the drawing's units.
        self.renderer = RendererAgg(math.ceil(drawing.width * scale), self.height, 72 * scale)
        np.asarray(self.renderer.buffer_rgba())[:] = 255

    def render_drawing(self, drawing: Drawing, left: float, top: float) -> None:
        for (x, y), part in drawing.parts:
            self.render_drawing(part, left + x, top + y)
        transform = Affine2D().translate(left, top).scale(self.scale, -self.scale).translate(0, self.height)
        for shape in drawing.shapes:
            match shape:
                case Text():
                    self._render_text(shape, transform)
                case Dots() if shape.centers:
                    self._render_dots(shape, transform)
                case Lines():
                    for polylines in batched(shape.polylines, _POLYLINES_PER_PATH, strict=False):
                        self._render_path(_join_polylines(polylines), transform, shape.style)
                case Outline():
                    self._render_path(_to_path(shape), transform, shape.style)
                case Box():
                    self._render_path(_to_path(_to_outline(shape)), transform, shape.style)

    def _render_dots(self, dots: Dots, transform: Affine2D) -> None:
        square = Path([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)], closed=True)
        size = Affine2D().scale(dots.diameter / 2 * self.scale)
        context = self.renderer.new_gc()
        context.set_linewidth(0)
        context.set_snap(False)
        marker = square if dots.square else Path.unit_circle()
        self.renderer.draw_markers(context, marker, size, Path(dots.centers), transform, to_rgba(dots.color))

    def _render_path(self, path: Path, transform: Affine2D, style: ShapeStyle) -> None:
        context = self.renderer.new_gc()
        context.set_foreground(style.stroke or WHITE)
        context.set_linewidth(style.width if style.stroke else 0)
        if style.dashed:
            context.set_dashes(0, [5, 4])
        self.renderer.draw_path(context, path, transform, to_rgba(style.fill) if style.fill else None)

    def _render_text(self, text: Text, transform: Affine2D) -> None:
        if not text.text.strip():
            return
        glyphs = typeset_text(text.text, text.bold)
        self.has_missing_glyphs |= not glyphs.is_complete
        # The installed font may be wider than the layout assumed.
        max_width = measure_text_width(text.text, text.size, text.bold) + 2
        size = max_width / glyphs.width if glyphs.width * text.size > max_width else text.size
        start = text.x - glyphs.width * size * {"start": 0, "middle": 0.5, "end": 1}[text.anchor]
        transform = Affine2D(transform.get_matrix() @ [[size, 0, start], [0, -size, text.y], [0, 0, 1]])
        context = self.renderer.new_gc()
        context.set_snap(False)
        context.set_foreground(WHITE)
        if text.halo:
            context.set_linewidth(3)
            self.renderer.draw_path(context, glyphs.path, transform)
        context.set_linewidth(0)
        self.renderer.draw_path(context, glyphs.path, transform, to_rgba(text.color))


def _join_polylines(polylines: Sequence[Sequence[Point]]) -> Path:
    codes = [code for points in polylines for code in (Path.MOVETO, *[Path.LINETO] * (len(points) - 1))]
    return Path([point for points in polylines for point in points], codes)


def _to_path(shape: Outline) -> Path:
    points, codes = [shape.start], [Path.MOVETO]
    for step in shape.steps:
        points += step
        codes += [Path.LINETO] if len(step) == 1 else [Path.CURVE4] * 3
    return Path(points + [shape.start] * shape.closed, codes + [Path.CLOSEPOLY] * shape.closed)


def _to_outline(box: Box) -> Outline:
    left, top, right, bottom, radius = box.x, box.y, box.x + box.width, box.y + box.height, box.radius
    if not radius:
        return Outline((left, top), [[(right, top)], [(right, bottom)], [(left, bottom)]])
    handle = radius * (1 - _BEZIER_CIRCLE_FACTOR)
    steps = [
        [(right - radius, top)],
        [(right - handle, top), (right, top + handle), (right, top + radius)],
        [(right, bottom - radius)],
        [(right, bottom - handle), (right - handle, bottom), (right - radius, bottom)],
        [(left + radius, bottom)],
        [(left + handle, bottom), (left, bottom - handle), (left, bottom - radius)],
        [(left, top + radius)],
        [(left, top + handle), (left + handle, top), (left + radius, top)],
    ]
    return Outline((left + radius, top), steps)
