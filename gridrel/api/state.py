"""`solve_state`: read a grid as a study does, and solve one outage state of it."""

from collections.abc import Iterable
from dataclasses import replace

from gridrel.grid.case import GridCase
from gridrel.grid.network.topology import Net
from gridrel.grid.outage_state.options import StateOptions
from gridrel.grid.outage_state.result import OutageState
from gridrel.grid.outage_state.solve import solve_outage_state
from gridrel.grid.planned_outage.run import analyze_planned_outage
from gridrel.grid.response.clearing.events import couple_protection
from gridrel.io.grid_data.inputs import TableSources, read_grid_case
from gridrel.io.read_context import ColumnMap
from gridrel.io.tables import TableSource
from gridrel.io.text import FilePath
from gridrel.protection.model import Scheme


def solve_state(
    net: Net | FilePath,
    outages: Iterable[str] | str = (),
    *,
    flow: str = StateOptions.flow,
    controls: Iterable[str] | str = StateOptions.controls,
    voltage_band: float | None = None,
    max_loading_percent: float | None = StateOptions.max_loading_percent,
    q_limits: bool = StateOptions.q_limits,
    load_scale: float = StateOptions.load_scale,
    failures: TableSources | None = None,
    ccf: TableSource | None = None,
    protection: Scheme | TableSource | None = None,
    ratings: TableSource | None = None,
    out_of_service: Iterable[str] | str = (),
    in_service: Iterable[str] | str = (),
    encoding: str | None = None,
    columns: ColumnMap | None = None,
    skip_absent: bool = False,
) -> OutageState:
    """Solve one outage state as the contingency check does: its flows, redispatch and shedding.

    The net is left as it is.

    Args:
        net: A pandapower net, a grid file, a bundled case or a name in `pandapower.networks`.
        outages: The events, named as in a cut set: "line:4", "gen:2", "ccf:tower".
        flow: The model of the network: "ac" or "dc".
        controls: What may move before load is shed: "voltage", "taps", "shunts", or "none".
        voltage_band: Voltage limits of 1 ± this, in place of the buses' own.
        max_loading_percent: Overrides each branch's own limit.
        q_limits: Enforce reactive limits, pooled for each bus.
        load_scale: A factor on all demand.
        failures: The study's failure data. Only their column `source` matters here.
        ccf: The study's common-cause groups, if one of them is among the events.
        protection: The study's protection, if a failure of it is among the events.
        ratings: A table of the branches' emergency and short-term ratings.
        out_of_service: Elements to take out for planned work, such as "line:4". The result's `planned_outage`
            compares it with the intact grid.
        in_service: Switches to close, or branches to connect, during that work.
        encoding: The code page of files that are not in Unicode, such as "cp1251".
        columns: The tables' own headings by our names.
        skip_absent: Skip failure rows for elements that the grid does not have.

    Returns:
        An `OutageState`. Its `to_net()` is a pandapower net in that state.

    Raises:
        InputError: For bad input, such as an event that the grid does not have.

    Example:
        >>> state = solve_state("rbts", ["line:8"], flow="dc")
        >>> round(state.system["shed_mw"]), state.system["causes"]
        (20, ['isolation'])
    """
    options = StateOptions.from_arguments(locals())
    case = read_grid_case(
        net,
        failures=failures,
        ccf=ccf,
        protection=protection,
        ratings=ratings,
        out_of_service=out_of_service,
        in_service=in_service,
        encoding=encoding,
        columns=columns,
        skip_absent=skip_absent,
        load_scale=load_scale,
        injections_fail=True,
    )

    def analyze_case(case: GridCase, options: StateOptions) -> OutageState:
        if case.protection is not None:
            case = replace(case, events=couple_protection(case).events)
        return solve_outage_state(case, event_keys, options)

    event_keys = outages if isinstance(outages, str) else list(outages)
    state = analyze_planned_outage(case, options, analyze_case)
    state.prepend_warnings(case.reader_warnings)
    return state
