"""Event trees and event sequence diagrams."""

from typing import TYPE_CHECKING

from gridrel._lazy import lazy_exports

if TYPE_CHECKING:
    from gridrel.sequences.esd.analysis import analyze_esd
    from gridrel.sequences.esd.distributions import Distribution
    from gridrel.sequences.esd.model import EventSequenceDiagram
    from gridrel.sequences.esd.nodes import (
        Boundary,
        CommentEvent,
        DelayEvent,
        DependencyRule,
        EndState,
        InitiatingEvent,
        InputGate,
        OutputAnd,
        OutputOr,
        PivotalEvent,
        ProcessVariable,
        RaceCondition,
        SubdiagramEvent,
        TimeCondition,
        VariableCondition,
    )
    from gridrel.sequences.esd.result import EsdResult
    from gridrel.sequences.eventtree.analysis import analyze_event_tree
    from gridrel.sequences.eventtree.model import EventTree
    from gridrel.sequences.eventtree.parts import (
        Branch,
        Component,
        EndPath,
        Fork,
        Given,
        Paths,
        SkipNode,
        State,
    )
    from gridrel.sequences.eventtree.result import EventTreeResult

__all__ = [
    "Boundary",
    "Branch",
    "CommentEvent",
    "Component",
    "DelayEvent",
    "DependencyRule",
    "Distribution",
    "EndPath",
    "EndState",
    "EsdResult",
    "EventSequenceDiagram",
    "EventTree",
    "EventTreeResult",
    "Fork",
    "Given",
    "InitiatingEvent",
    "InputGate",
    "OutputAnd",
    "OutputOr",
    "Paths",
    "PivotalEvent",
    "ProcessVariable",
    "RaceCondition",
    "SkipNode",
    "State",
    "SubdiagramEvent",
    "TimeCondition",
    "VariableCondition",
    "analyze_esd",
    "analyze_event_tree",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "gridrel.sequences.esd.analysis": ("analyze_esd",),
        "gridrel.sequences.esd.distributions": ("Distribution",),
        "gridrel.sequences.esd.model": ("EventSequenceDiagram",),
        "gridrel.sequences.esd.nodes": (
            "Boundary",
            "CommentEvent",
            "DelayEvent",
            "DependencyRule",
            "EndState",
            "InitiatingEvent",
            "InputGate",
            "OutputAnd",
            "OutputOr",
            "PivotalEvent",
            "ProcessVariable",
            "RaceCondition",
            "SubdiagramEvent",
            "TimeCondition",
            "VariableCondition",
        ),
        "gridrel.sequences.esd.result": ("EsdResult",),
        "gridrel.sequences.eventtree.analysis": ("analyze_event_tree",),
        "gridrel.sequences.eventtree.model": ("EventTree",),
        "gridrel.sequences.eventtree.parts": (
            "Branch",
            "Component",
            "EndPath",
            "Fork",
            "Given",
            "Paths",
            "SkipNode",
            "State",
        ),
        "gridrel.sequences.eventtree.result": ("EventTreeResult",),
    },
)
