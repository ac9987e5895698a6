"""`run_security_analysis`: read a grid as a study does, and take each of its components out in turn."""

from collections.abc import Iterable, Sequence

from gridrel._core.workers import Workers
from gridrel.grid.case import GridCase
from gridrel.grid.network.topology import Net
from gridrel.grid.planned_outage.run import analyze_planned_outage
from gridrel.grid.security.options import SecurityOptions
from gridrel.grid.security.result import SecurityAnalysis
from gridrel.grid.security.run import analyze_security
from gridrel.io.grid_data.inputs import TableSources, read_grid_case
from gridrel.io.read_context import ColumnMap
from gridrel.io.tables import TableSource
from gridrel.io.text import FilePath


def run_security_analysis(
    net: Net | FilePath,
    *,
    outages: Iterable[str] | str = (),
    flow: str = SecurityOptions.flow,
    rating: str = SecurityOptions.rating,
    correction: bool = SecurityOptions.correction,
    effort: float = SecurityOptions.effort,
    controls: Iterable[str] | str = SecurityOptions.controls,
    voltage_band: float | None = None,
    max_loading_percent: float | None = None,
    q_limits: bool | None = None,
    load_scale: float = SecurityOptions.load_scale,
    failures: TableSources | None = None,
    ccf: TableSource | None = None,
    ratings: TableSource | None = None,
    load_profile: TableSource | Sequence[float] | None = None,
    out_of_service: Iterable[str] | str = (),
    in_service: Iterable[str] | str = (),
    outage_hours: float | None = None,
    workers: int | None = None,
    encoding: str | None = None,
    columns: ColumnMap | None = None,
    skip_absent: bool = False,
) -> SecurityAnalysis:
    """Check whether a grid is N-1 secure: take out each branch, unit, busbar and common-cause group in turn.

    The net is left as it is.

    Args:
        net: A pandapower net, a grid file, a bundled case or a name in `pandapower.networks`.
        outages: Check only these contingencies: keys such as "line:4", or whole tables such as "line".
        flow: The model of the network: "ac" or "dc".
        rating: The rating that limits a branch after an outage: "normal", "emergency" or "short-term".
        correction: Find the corrective action and the load shed. False solves only the load flows.
        effort: A factor on the work spent on corrective actions on a large grid.
        controls: What may move before load is shed: "voltage", "taps", "shunts", or "none".
        voltage_band: Voltage limits of 1 ± this, in place of the buses' own.
        max_loading_percent: Overrides each branch's own limits.
        q_limits: Enforce reactive limits, pooled for each bus. By default only corrective action does.
        load_scale: A factor on all demand.
        failures: Failure data, as a file, a DataFrame or a list of them. They give the risk.
        ccf: Common-cause groups, as a file or a DataFrame.
        ratings: A table of the branches' emergency and short-term ratings.
        load_profile: Hourly factors on all demand. The outages are checked at the highest.
        out_of_service: Elements to take out for planned work, such as "line:4". The result's `planned_outage`
            compares it with the intact grid.
        in_service: Switches to close, or branches to connect, during that work.
        outage_hours: The duration of that work. Gives the added risk for each week of `load_profile`.
        workers: The number of threads; by default one for each core. Results do not depend on it.
        encoding: The code page of files that are not in Unicode, such as "cp1251".
        columns: The tables' own headings by our names.
        skip_absent: Skip failure rows for elements that the grid does not have.

    Returns:
        A `SecurityAnalysis`, with the verdict `secure` and a row for each contingency.

    Raises:
        InputError: For bad input, such as an element that the grid does not have.

    Example:
        >>> result = run_security_analysis("rbts", outages="line:8", flow="dc")
        >>> result.secure, round(result.contingencies.at[0, "disconnected_mw"])
        (False, 20)
    """
    options = SecurityOptions.from_arguments(locals())
    case = read_grid_case(
        net,
        failures=failures,
        ccf=ccf,
        ratings=ratings,
        load_profile=load_profile,
        out_of_service=out_of_service,
        in_service=in_service,
        encoding=encoding,
        columns=columns,
        skip_absent=skip_absent,
        load_scale=load_scale,
        injections_fail=True,
    )
    keys = outages if isinstance(outages, str) else list(outages)
    with Workers(workers) as pool:

        def analyze_case(case: GridCase, options: SecurityOptions) -> SecurityAnalysis:
            return analyze_security(case, keys, options, pool)

        return analyze_planned_outage(case, options, analyze_case, outage_hours)
