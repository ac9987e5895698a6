"""Fault trees: models, and their exact analysis by decision diagram."""

from typing import TYPE_CHECKING

from gridrel._lazy import lazy_exports

if TYPE_CHECKING:
    from gridrel.faulttree.analysis import analyze_fault_tree
    from gridrel.faulttree.elements import BasicEvent, CommonCauseGroup, Gate, HouseEvent, UndevelopedEvent
    from gridrel.faulttree.expressions import (
        Expression,
        Parameter,
        beta,
        exponential,
        gamma,
        histogram,
        lognormal,
        normal,
        periodic_test,
        repairable,
        uniform,
        weibull,
    )
    from gridrel.faulttree.model import FaultTree
    from gridrel.faulttree.result import FaultTreeResult, TopEventResult

__all__ = [
    "BasicEvent",
    "CommonCauseGroup",
    "Expression",
    "FaultTree",
    "FaultTreeResult",
    "Gate",
    "HouseEvent",
    "Parameter",
    "TopEventResult",
    "UndevelopedEvent",
    "analyze_fault_tree",
    "beta",
    "exponential",
    "gamma",
    "histogram",
    "lognormal",
    "normal",
    "periodic_test",
    "repairable",
    "uniform",
    "weibull",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "gridrel.faulttree.elements": (
            "BasicEvent",
            "CommonCauseGroup",
            "Gate",
            "HouseEvent",
            "UndevelopedEvent",
        ),
        "gridrel.faulttree.expressions": (
            "Expression",
            "Parameter",
            "beta",
            "exponential",
            "gamma",
            "histogram",
            "lognormal",
            "normal",
            "periodic_test",
            "repairable",
            "uniform",
            "weibull",
        ),
        "gridrel.faulttree.model": ("FaultTree",),
        "gridrel.faulttree.analysis": ("analyze_fault_tree",),
        "gridrel.faulttree.result": ("FaultTreeResult", "TopEventResult"),
    },
)
