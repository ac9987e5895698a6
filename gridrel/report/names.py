"""Sanitizing user-supplied text for documents and file names."""

import re
import unicodedata

# XML, and so SVG and Excel, cannot hold these. Bidirectional overrides could disguise adjacent text.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\ud800-\udfff\ufffe\uffff]")
_WINDOWS_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)
_MAX_STEM_LENGTH = 50


def escape_unprintable(text: object) -> str:
    """Return `text` with its control characters replaced by backslash escapes."""
    if type(text) is str and text.isprintable():
        return text
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text).replace("\r\n", "\n"))


def allocate_file_stem(text: str, used_stems: set[str], max_length: int = _MAX_STEM_LENGTH) -> str:
    """Return a stem of letters, digits, "_" and "-" that is not in `used_stems`, and add it to that set."""
    base = re.sub(r"\W+", "-", unicodedata.normalize("NFC", text)).strip("-")[:max_length] or "unnamed"
    if _WINDOWS_DEVICE_NAME.fullmatch(base):
        base += "_"
    stem, count = base, 1
    while stem.casefold() in used_stems:
        count += 1
        stem = f"{base[: max_length - len(str(count)) - 1]}-{count}"
    used_stems.add(stem.casefold())
    return stem
