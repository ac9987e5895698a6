"""Parse the records of a PSS/E file, and convert the case to a form that PowSyBl reads.

PowSyBl reads RAW versions 32, 33 and 35, and ignores switching devices. Other versions are therefore
converted to 33, and each switching device is passed as a branch.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from gridrel._core.text import format_name_list
from gridrel.errors import InputError, Problem

Record = dict[str, Any]
# Raw fields, indexed by section, record, line and field.
_Sections = dict[str, list[list[list[str]]]]

OLDEST_VERSION, NEWEST_VERSION = 29, 35
LOAD_BUS, SWING_BUS, ISOLATED_BUS = 1, 3, 4

# The sections of version 33 in their order, under their names in RAWX.
_SECTION_ORDER = [
    *("bus", "load", "fixshunt", "generator", "acline", "transformer", "area", "twotermdc", "vscdc"),
    *("impcor", "ntermdc", "msline", "zone", "iatransfer", "owner", "facts", "swshunt", "gne", "indmach"),
]
_RATINGS = " ".join(f"rate{number}" for number in range(1, 13))
# The leading fields, up to the last one used. "|" separates the lines of a record.
_FIELDS = {
    "bus": "ibus name baskv ide area zone owner vm va nvhi nvlo",
    "load": "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm",
    "generator": "ibus machid pg qg qt qb vs ireg mbase zr zx rt xt gtap stat rmpct pt "
    "pb o1 f1 o2 f2 o3 f3 o4 f4 wmod",
    "acline": "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3 gi bi gj bj stat met len",
    "transformer": "ibus jbus kbus ckt | "
    + "".join(f"| windv{n} nomv{n} ang{n} wdg{n}rate1 wdg{n}rate2 wdg{n}rate3 " for n in "123"),
    "swshunt": "ibus modsw adjm stat vswhi vswlo swreg rmpct rmidnt binit",
    "sysswd": f"ibus jbus ckt xpu {_RATINGS} stat nstat met stype name",
    "twotermdc": "name mdc rdc setvl vschd | ipr nbr anmxr anmnr rcr xcr | ipi nbi anmxi anmni rci xci",
}
_ACLINE_FIELDS_V34 = f"ibus jbus ckt rpu xpu bpu name {_RATINGS} gi bi gj bj stat met len"
# Version 34 adds fields after these.
_FIELD_COUNTS_V33 = {"load": 14, "generator": 28, "twotermdc": 17, "vscdc": 15, "facts": 21, "swshunt": 26}
_SECTIONS_UNUSED_BY_POWSYBL = ("impcor", "ntermdc", "msline", "iatransfer", "gne", "indmach")
_FIELD_PATTERN = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/'"]*)\s*(,|/.*|)""")
# Fields between commas, with no comment and no comma in a text.
_PLAIN_FIELD = r"""\s*+(?:'[^',]*+'|[^\s,/'"]++)\s*+"""
_PLAIN_LINE = re.compile(f"{_PLAIN_FIELD}(?:,{_PLAIN_FIELD})*+")
_END_OF_SECTION = re.compile(r"\s*0\s*(/.*)?")


class PsseFile(NamedTuple):
    frequency_hz: float
    records: dict[str, list[Record]]
    text_for_powsybl: str


def read_rawx(text: str, file: str) -> PsseFile:
    document = json.loads(text)
    tables, records = document["network"], defaultdict(list)
    for section, table in tables.items():
        rows = [table["data"]] if section == "caseid" else table["data"]
        fields = [field.lower() for field in table["fields"]]
        records[section] = [
            dict(zip(fields, row, strict=False)) for row in rows if isinstance(row, list) and row
        ]
    for device in records["sysswd"]:
        branch = {"rpu": 0.0, "bpu": 0.0, "gi": 0.0, "bi": 0.0, "gj": 0.0, "bj": 0.0} | device
        branch["ckt"] = get_device_circuit(device)
        lines = tables.setdefault("acline", {"fields": list(branch), "data": []})
        lines["data"].append([branch.get(field.lower(), 0) for field in lines["fields"]])
    if is_change_case := any(case.get("ic") for case in records["caseid"]):
        _check_complete(records, file)
        tables["caseid"]["data"][list(records["caseid"][0]).index("ic")] = 0
    frequency_hz = next((case.get("basfrq") for case in records["caseid"]), None)
    return PsseFile(
        frequency_hz or 60.0, records, json.dumps(document) if records["sysswd"] or is_change_case else text
    )


def read_raw(text: str, file: str) -> PsseFile:
    lines = [line.rstrip() for line in text.lstrip().split("\n") if not line.startswith("@!")]
    header = [*_split_fields(lines[0]), *[""] * 6][:6]
    version = _parse_version(header[2], lines[0], file)
    sections, last_lines = _split_sections(lines, version)
    if version < 32:
        _upgrade_to_v33(sections, version)
    records: dict[str, list[Record]] = defaultdict(list)
    for section, section_records in sections.items():
        names = [line_fields.split() for line_fields in _FIELDS.get(section, "").split("|")]
        if section == "generator" and version >= 35:
            names[0].insert(names[0].index("mbase"), "nreg")
            names[0].insert(names[0].index("o1"), "baslod")
        if section == "swshunt" and version >= 35:
            names[0].insert(names[0].index("modsw"), "shntid")
            names[0].insert(names[0].index("rmpct"), "nreg")
        if section == "acline" and version >= 34:
            names = [_ACLINE_FIELDS_V34.split()]
        for record in section_records:
            records[section].append(
                {
                    name: text.strip("'\"")
                    for line_names, fields in zip(names, record, strict=False)
                    for name, text in zip(line_names, fields, strict=False)
                }
            )
    records["caseid"] = [dict(zip(("ic", "sbase", "rev", "xfrrat", "nxfrat"), header, strict=False))]
    if float(header[0] or 0):
        _check_complete(records, file)
        lines[0], header[0] = lines[0].replace(header[0], "0", 1), "0"
    devices = [_convert_device_to_branch(device) for device in records["sysswd"]]
    if version == 35 and devices:
        lines[last_lines["acline"] : last_lines["acline"]] = [",".join(fields) for fields in devices]
    elif version == 34:
        sections["acline"] += [[fields] for fields in devices]
        _downgrade_to_v33(sections)
    frequency_hz = float(header[5] or 0) or 60.0
    if version < 32 or version == 34:
        lines = [f"{header[0]},{header[1]},33,{header[3] or 0},{header[4] or 0},{frequency_hz}", "", ""]
        lines += _format_v33_lines(sections)
    return PsseFile(frequency_hz, records, "\n".join(lines) + "\n")


def get_device_circuit(device: Record) -> str:
    """Return a switching device's circuit identifier, distinct from that of any parallel line."""
    return f"SW{str(device.get('ckt') or 1).strip()}"


def _check_complete(records: dict[str, list[Record]], file: str) -> None:
    """Raise InputError unless a case with IC = 1 has a swing bus and every bus that its records refer to."""
    bus_numbers = {float(bus["ibus"]) for bus in records["bus"]}
    referenced_numbers = {
        abs(float(record.get(field) or 0))
        for section in ("load", "generator", "acline", "sysswd", "transformer")
        for record in records[section]
        for field in ("ibus", "jbus", "kbus")
    }
    if missing_numbers := sorted(referenced_numbers - bus_numbers - {0}):
        cause = (
            f"it has no record for bus {format_name_list([f'{number:.0f}' for number in missing_numbers])}"
        )
    elif not any(float(bus.get("ide") or 1) == SWING_BUS for bus in records["bus"]):
        cause = "it has no swing bus"
    else:
        return
    message = f"IC = 1 marks it as changes to another case, and {cause}. Export the complete case from PSS/E."
    raise InputError(Problem(message, file))


def _parse_version(field: str, header: str, file: str) -> int:
    """Return the RAW version from `field` or, before version 30, from the comment in `header`."""
    match = re.fullmatch(r"(\d+)(\.\d*)?", field) or re.search(r"PSS\S*E-(\d+)", header)
    if match and OLDEST_VERSION <= int(match[1]) <= NEWEST_VERSION:
        return int(match[1])
    cause = f"it is RAW of version {match[1]}" if match else "its first line names no version of PSS/E's RAW"
    hint = f"Export it in a version from {OLDEST_VERSION} to {NEWEST_VERSION}, or as RAWX."
    raise InputError(Problem(f"{cause}. {hint}", file))


def _split_sections(lines: list[str], version: int) -> tuple[_Sections, dict[str, int]]:
    """Return the records by section, and the index of the line that terminates each section."""
    order = list(_SECTION_ORDER)
    if version < 31:
        order = [name for name in order if name not in ("fixshunt", "swshunt", "gne", "indmach")]
        order.insert(order.index("impcor"), "swshunt")
    if version >= 34:
        order.insert(order.index("transformer"), "sysswd")
        order.append("sub")
        if not re.match(r"\s*[1-9]", "".join(lines[3:4])):
            order.insert(0, "system-wide data")
    sections: _Sections = defaultdict(list)
    last_lines: dict[str, int] = {}
    remaining = iter([(index, line) for index, line in enumerate(lines) if line and index > 2])
    for section in order:
        for index, line in remaining:
            if line.strip("\x1a \t") in ("Q", ""):
                return sections, last_lines
            if _END_OF_SECTION.fullmatch(line):
                last_lines[section] = index
                break
            first_fields = _split_fields(line)
            sections[section].append(record := [first_fields])
            for _ in range(_count_continuation_lines(section, first_fields)):
                record.append(_split_fields(next(remaining, (index, ""))[1]))
    return sections, last_lines


def _count_continuation_lines(section: str, fields: list[str]) -> int:
    if section == "transformer":
        return 4 if float(fields[2] or 0) else 3
    return 2 if section in ("twotermdc", "vscdc") else 0


def _split_fields(line: str) -> list[str]:
    """Split `line` at commas or whitespace. A slash starts a comment."""
    if _PLAIN_LINE.fullmatch(line):
        return list(map(str.strip, line.split(",")))
    return [match[1] for match in _FIELD_PATTERN.finditer(line) if match[1] or match[2] == ","]


def _convert_device_to_branch(device: Record) -> list[str]:
    """Return a switching device as a branch record of versions 34 and 35."""
    ends = [device["ibus"], device["jbus"], f"'{get_device_circuit(device)}'"]
    ratings = [device.get("rate1") or "0", *["0"] * 11]
    return [
        *ends,
        "0",
        "0.0001",
        "0",
        f"'{device.get('name', '')}'",
        *ratings,
        *["0"] * 4,
        device.get("stat") or "1",
    ]


def _upgrade_to_v33(sections: _Sections, version: int) -> None:
    for (shunt,) in sections["swshunt"]:
        if version < 30:
            shunt.insert(5, "100")
        shunt[2:2] = ["0", "1"]
    if version > 30:
        return
    for (bus,) in sections["bus"]:
        number, name, kv, kind, g, b, area, zone, vm, va, owner = [*bus, *[""] * 11][:11]
        bus[:] = [number, name, kv, kind, area, zone, owner, vm, va]
        if float(g or 0) or float(b or 0):
            sections["fixshunt"].append([[number, "'1'", "1", g, b]])
    for (branch,) in sections["acline"]:
        branch[1] = branch[1].lstrip("-")  # The sign marks the metered end.
        branch[14:14] = ["1"] if len(branch) > 14 else []


def _downgrade_to_v33(sections: _Sections) -> None:
    """Convert version 34 in place. Drop branch names, all but the first three ratings, and the new fields."""
    for (branch,) in sections["acline"]:
        branch[:] = branch[:6] + branch[7:10] + branch[19:]
    for first, _, *windings in sections["transformer"]:
        del first[21:]
        for winding in windings:
            winding[:] = winding[:6] + winding[15:26]
    for section, count in _FIELD_COUNTS_V33.items():
        for line in (line for record in sections[section] for line in record):
            del line[count:]


def _format_v33_lines(sections: _Sections) -> Iterator[str]:
    for section in _SECTION_ORDER:
        if section not in _SECTIONS_UNUSED_BY_POWSYBL:
            yield from (",".join(line) for record in sections[section] for line in record)
        yield "0"
    yield "Q"
