"""Serialization of a drawing as SVG, for a file or for embedding in a page."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from html import escape
from itertools import groupby

from gridrel.report.drawing.shapes import (
    FONTS,
    INK,
    WHITE,
    Box,
    Dots,
    Drawing,
    Lines,
    Outline,
    Point,
    Shape,
    ShapeStyle,
    Text,
)
from gridrel.report.names import escape_unprintable


def to_svg(drawing: Drawing) -> str:
    width, height = round(drawing.width), round(drawing.height)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" role="img" aria-label="{_escape_text(drawing.title)}" fill="{INK}" '
        f'font-family="{",".join(FONTS)},sans-serif" font-size="12" text-anchor="middle" '
        f'stroke-linejoin="round"><rect width="100%" height="100%" fill="{WHITE}"/>'
        f"{''.join(_serialize_drawing(drawing))}</svg>"
    )


def _serialize_drawing(drawing: Drawing) -> Iterator[str]:
    for (x, y), part in drawing.parts:
        content = "".join(_serialize_drawing(part))
        yield f'<g transform="translate({_format_number(x)} {_format_number(y)})">{content}</g>'
    # Adjacent shapes of equal style share a group, which halves the size of a large report.
    for style, shapes in groupby(filter(_is_visible, drawing.shapes), _format_shape_attributes):
        first, *others = map(_serialize_shape, shapes)
        if others:
            yield f"<g{style}>{first}{''.join(others)}</g>\n"
        else:
            yield first.replace(" ", f"{style} ", 1)


def _is_visible(shape: Shape) -> bool:
    return bool(
        shape.centers if isinstance(shape, Dots) else shape.polylines if isinstance(shape, Lines) else True
    )


def _format_shape_attributes(shape: Shape) -> str:
    if isinstance(shape, Dots):
        cap = "square" if shape.square else "round"
        return (
            f' stroke="{shape.color}" stroke-width="{_format_number(shape.diameter)}" stroke-linecap="{cap}"'
        )
    if not isinstance(shape, Text):
        return _format_style(shape.style)
    return "".join(
        attribute
        for attribute, applies in (
            (f' font-size="{shape.size:g}"', shape.size != 12),
            (f' text-anchor="{shape.anchor}"', shape.anchor != "middle"),
            (f' fill="{shape.color}"', shape.color != INK),
            (' font-weight="bold"', shape.bold),
            (f' stroke="{WHITE}" stroke-width="3" paint-order="stroke"', shape.halo),
        )
        if applies
    )


def _format_style(style: ShapeStyle) -> str:
    stroke = f' stroke="{style.stroke}" stroke-width="{style.width:g}"' if style.stroke else ""
    return f' fill="{style.fill or "none"}"{stroke}' + ' stroke-dasharray="5 4"' * style.dashed


def _serialize_shape(shape: Shape) -> str:
    match shape:
        case Text():
            text = _escape_text(shape.text)
            return f'<text x="{_format_number(shape.x)}" y="{_format_number(shape.y)}">{text}</text>'
        case Lines():
            return f'<path d="{"".join(f"M{_format_points(polyline)}" for polyline in shape.polylines)}"/>'
        case Dots():
            return f'<path d="{"".join(f"M{_format_points([center])}h.001" for center in shape.centers)}"/>'
        case Outline():
            steps = "".join(("L" if len(step) == 1 else "C") + _format_points(step) for step in shape.steps)
            return _format_element(
                "path", f'd="M{_format_points([shape.start])}{steps}{"Z" * shape.closed}"', shape.tooltip
            )
        case Box():
            sizes = {"x": shape.x, "y": shape.y, "width": shape.width, "height": shape.height}
            sizes |= {"rx": shape.radius} if shape.radius else {}
            return _format_element(
                "rect",
                " ".join(f'{name}="{_format_number(value)}"' for name, value in sizes.items()),
                shape.tooltip,
            )


def _format_element(tag: str, attributes: str, tooltip: str) -> str:
    return f"<{tag} {attributes}" + (f"><title>{_escape_text(tooltip)}</title></{tag}>" if tooltip else "/>")


def _format_points(points: Sequence[Point]) -> str:
    return " ".join(f"{_format_number(x)} {_format_number(y)}" for x, y in points)


@lru_cache(maxsize=2**15)
def _format_number(value: float) -> str:
    return f"{value:.2f}".rstrip("0").rstrip(".")


def _escape_text(text: str) -> str:
    return escape(escape_unprintable(text))
