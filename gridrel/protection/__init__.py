"""Protection schemes: their event tree, fault trees and redundancy."""

from typing import TYPE_CHECKING

from gridrel._lazy import lazy_exports

if TYPE_CHECKING:
    from gridrel.protection.analysis import analyze_scheme
    from gridrel.protection.model import Scheme
    from gridrel.protection.parts import Candidate, Device, Target
    from gridrel.protection.result import ProtectionResult

__all__ = ["Candidate", "Device", "ProtectionResult", "Scheme", "Target", "analyze_scheme"]

__getattr__ = lazy_exports(
    __name__,
    {
        "gridrel.protection.analysis": ("analyze_scheme",),
        "gridrel.protection.model": ("Scheme",),
        "gridrel.protection.parts": ("Candidate", "Device", "Target"),
        "gridrel.protection.result": ("ProtectionResult",),
    },
)
