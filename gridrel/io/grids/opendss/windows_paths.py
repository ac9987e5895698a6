"""Run scripts written on Windows: case-insensitive paths, backslashes and encodings other than UTF-8."""

import os
import re
from pathlib import Path

from gridrel.io.text import MEGABYTE, decode_text, read_bytes

_MAX_SCRIPT_BYTES = 500 * MEGABYTE
_COMMENT = re.compile(rb"(?:!|//).*")
_NAME = r"""(?:"([^"]+)"|'([^']+)'|\(([^)]+)\)|\[([^\]]+)\]|([^\s!)\]"']+))"""
_SCRIPT = re.compile(rf"^\s*(?:redirect|compile)\s+(?:file\s*=\s*)?{_NAME}", re.IGNORECASE | re.MULTILINE)
_DATA = re.compile(
    rf"(?:^\s*(?:buscoords|latlongcoords)\s+|file\s*=\s*){_NAME}", re.IGNORECASE | re.MULTILINE
)


def prepare_script(master: Path, scratch_directory: Path) -> Path:
    """Return `master`, or its link in a mirror tree under `scratch_directory` if OpenDSS cannot run it
    directly.

    The tree has each file under the path that a script requests. It holds a transcoded copy of each script
    whose commands are not UTF-8.
    """
    actual_paths, scripts = {master: master}, [master]
    transcoded: dict[Path, str] = {}
    for script in scripts:
        data = read_bytes(actual_paths[script], max_bytes=_MAX_SCRIPT_BYTES)
        try:
            text = _COMMENT.sub(b"", data).decode("utf-8-sig")
        except UnicodeDecodeError:
            text = transcoded[script] = decode_text(data, str(actual_paths[script]))
        lower_text = text.lower()
        for pattern, keywords in ((_SCRIPT, ("redirect", "compile")), (_DATA, ("coords", "file"))):
            for groups in pattern.findall(text) if any(word in lower_text for word in keywords) else ():
                requested = Path(os.path.normpath(script.parent / "".join(groups).replace("\\", "/")))
                if (
                    requested not in actual_paths
                    and (actual := _resolve_case_insensitive(requested))
                    and actual.is_file()
                ):
                    actual_paths[requested] = actual
                    scripts += [requested] if pattern is _SCRIPT else []
    if not transcoded and all(requested == actual for requested, actual in actual_paths.items()):
        return master
    for requested, actual in actual_paths.items():
        link = scratch_directory / requested.relative_to(requested.anchor)
        link.parent.mkdir(parents=True, exist_ok=True)
        if requested in transcoded:
            link.write_text(transcoded[requested], "utf-8")
        else:
            link.symlink_to(actual)
    return scratch_directory / master.relative_to(master.anchor)


def _resolve_case_insensitive(path: Path) -> Path | None:
    """Return the existing path that equals `path` ignoring case, or None unless it is unique."""
    if os.path.exists(path):
        return path
    directory = _resolve_case_insensitive(path.parent) if path.parent != path else None
    entries = directory.iterdir() if directory and directory.is_dir() else ()
    matches = [entry for entry in entries if entry.name.casefold() == path.name.casefold()]
    return matches[0] if len(matches) == 1 else None
