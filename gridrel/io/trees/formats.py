"""Format detection for model files. Unsupported formats of other tools are identified by name."""

import re
from enum import Enum
from pathlib import Path

from gridrel.errors import InputError, Problem
from gridrel.io.text import decode_text, read_bytes


class Format(Enum):
    """A supported model file format. Its value holds the file suffixes."""

    YAML = (".yaml", ".yml")
    OPEN_PSA = (".xml", ".opsa", ".mef")
    GALILEO = (".dft",)
    TABLE = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")


SUPPORTED_FORMATS_HINT = (
    "gridrel reads YAML, Open-PSA XML, Galileo, and a table of gates and events in CSV or Excel."
)

_UNSUPPORTED_BY_SUFFIX = {
    **dict.fromkeys((".caf", ".rr", ".cut", ".qnt"), "a CAFTA file"),
    **dict.fromkeys((".ftp", ".ftap"), "an FTAP file"),
    **dict.fromkeys((".ftl", ".ftd", ".bei", ".bed", ".etl", ".mard", ".sra", ".jsinp"), "a SAPHIRE file"),
    **dict.fromkeys((".rpp", ".rsa", ".rsd"), "a RiskSpectrum file"),
    **dict.fromkeys((".awb", ".awbx", ".rwb", ".rwbx", ".wkb"), "an Isograph file"),
    **dict.fromkeys((".fta", ".ped"), "a file of OpenFTA or another drawing tool"),
    **dict.fromkeys((".sbe", ".s2ml"), "an S2ML+SBE model for XFTA"),
    **dict.fromkeys((".alt", ".ar3"), "an AltaRica model"),
    **dict.fromkeys((".emfta", ".aadl"), "an AADL or EMFTA model"),
    **dict.fromkeys((".scramf", ".scramp"), "an early SCRAM text file"),
    **dict.fromkeys((".dot", ".gv", ".graphml", ".drawio", ".vsd", ".vsdx", ".svg", ".png"), "a drawing"),
    **dict.fromkeys((".pdf", ".doc", ".docx"), "a document"),
    **dict.fromkeys((".zip", ".7z", ".tar", ".tgz", ".bz2", ".xz"), "an archive"),
    **dict.fromkeys((".mdb", ".accdb"), "an Access database"),
    ".ods": "an OpenDocument spreadsheet",
    ".fi": "a Figaro model",
    ".cnf": "a DIMACS formula",
}
_UNSUPPORTED_BY_CONTENT = {
    r'(?i)"saphiresolveinput"': "a SAPHIRE solver input",
    r'"toplevel"\s*:': "a dynamic fault tree in Storm's JSON",
    r"(?m)^ENDTREE\b": "an FTAP file",
    r"(?m)^\^EOS\b": "a SAPHIRE file",
    r"(?m)^(Gate|Event): \S+\n- ": "an SFTA or PFTA text file",
    r"(?m)^\s*(gate|basic-event) \S+ = ": "an S2ML+SBE model for XFTA",
    r"(?m)^\s*[\w.-]+ := ": "a tree in Aralia's notation",
    r"\A\s*(strict )?digraph\b": "a drawing",
}
_YAML_MODEL_KEYS = re.compile(
    r"""(?m)(^|[{,]\s*)["']?(gates|events|parameters|common_cause_groups|outcomes|branches|devices)["']?\s*:"""
)
_GALILEO = re.compile(r"(?im)^\s*toplevel\s+\S[^\n:]*;")
_TABLE_HEADER = re.compile(r"(?im)\A\W*name\W*[\t,;|].*\b(type|inputs|probability)\b")
_DETECTION_LENGTH = 200_000


def detect_format(path: Path) -> Format:
    """Detect the format by suffix, or else by content. Raise `InputError` for an unsupported format."""
    suffix = path.suffix.lower()
    for candidate in Format:
        if suffix in candidate.value:
            return candidate
    if suffix == ".gz":
        if Path(path.stem).suffix.lower() not in ("", *Format.OPEN_PSA.value):
            raise InputError(Problem("only Open-PSA XML is read compressed. Unpack this file.", str(path)))
        return Format.OPEN_PSA
    if not path.is_file():
        return Format.YAML
    try:
        text = decode_text(read_bytes(path), str(path))[:_DETECTION_LENGTH]
    except InputError:
        if suffix not in _UNSUPPORTED_BY_SUFFIX:
            raise
        text = ""
    if (
        "<opsa-mef" in text
        or "<open-psa" in text
        or (text.lstrip()[:1] == "<" and suffix not in _UNSUPPORTED_BY_SUFFIX)
    ):
        return Format.OPEN_PSA
    if _GALILEO.search(text):
        return Format.GALILEO
    unsupported = next(
        (name for pattern, name in _UNSUPPORTED_BY_CONTENT.items() if re.search(pattern, text)), None
    )
    if _YAML_MODEL_KEYS.search(text) and not unsupported:
        return Format.YAML
    if unsupported := unsupported or _UNSUPPORTED_BY_SUFFIX.get(suffix):
        raise InputError(
            Problem(f"this is {unsupported}, which is not supported. {SUPPORTED_FORMATS_HINT}", str(path))
        )
    return Format.TABLE if _TABLE_HEADER.match(text) else Format.YAML
