"""The candidates table: reading, expansion to locations, and refusals."""

import io

import pandas as pd
import pytest

from gridrel import InputError
from gridrel.grid.planning.candidates import expand_candidates
from gridrel.grid.planning.options import PlanOptions
from gridrel.io import write_template
from gridrel.io.grid_data.inputs import read_grid_case
from tests.planning.two_feeders import FAILURES, create_two_feeders

NET = create_two_feeders()


def expand_table(source, net=NET):
    source = pd.read_csv(io.StringIO(source)) if isinstance(source, str) else source
    case = read_grid_case(net, analysis="plan", failures=FAILURES, candidates=source)
    return {
        candidate.name: candidate for candidate in expand_candidates(case, PlanOptions(), case.candidates)
    }


@pytest.mark.parametrize(
    ("table", "expected_names"),
    [
        (
            "kind\ndisconnector",
            "disconnector:line:0@1 disconnector:line:1@1 disconnector:line:1@2 disconnector:line:2@3",
        ),
        ("name,kind\nF,fuse", "F:line:1@1"),
        ("kind,bus,to_bus\nfuse,,\ntie,3,2", "tie:bus:2@3"),
        ("kind,bus,to_bus\nfuse,,\ntie,3,1", "fuse:line:1@1 tie:bus:1@3"),
        ("kind,element\nremote,switch", "remote:switch:0 remote:switch:1"),
        ("kind,failure_rate_factor\nrenewal,0.5", "renewal:line:0 renewal:line:1 renewal:line:2"),
        ("kind,p_mw\nunit,1", "unit:bus:1 unit:bus:2 unit:bus:3"),
        ("kind,scheme\nscheme,perfect", "scheme:line:0@0 scheme:line:2@0"),
        ("kind,repair_hours\nspare,1", ""),
        ("kind,element,name\nfuse,line,second\nrecloser,line,second", "fuse:line:1@1 recloser:line:1@1"),
        ("kind,bus,to_bus\ndisconnector,2,1", "disconnector:line:1@2"),
        ("kind,element\nfuse,line:1", "fuse:line:1@1"),
    ],
)
def test_rows_expand_to_locations(table, expected_names):
    assert list(expand_table(table)) == expected_names.split()


def test_located_row_overrides_price_of_its_kind():
    candidates = expand_table(
        "name,kind,index,cost,cost_per_km,failure_rate_factor\n,renewal,,10,30,0.5\nspecial,renewal,1,7,,0.1"
    )
    assert {name: candidate.cost for name, candidate in candidates.items()} == {
        "renewal:line:0": 40,
        "renewal:line:2": 40,
        "special": 7,
    }


def test_exclusions_are_symmetric_and_cover_shared_terminals():
    candidates = expand_table(
        "name,kind,index,bus,to_bus,requires,excludes\n"
        "north fuse,fuse,1,,,,\nr,recloser,1,,,t,\nt,tie,,2,3,r,\nd,disconnector,2,3,,,north fuse; t"
    )
    assert candidates["north fuse"].excludes == ("d", "r")
    assert (candidates["t"].requires, candidates["t"].excludes) == (("r",), ("d",))


@pytest.mark.parametrize(
    ("rows", "expected_message"),
    [
        ("a,fuse,1,9,,,,", "row 2: the grid has no line 9.*Correct the index"),
        ("a,tie,1,,2,9,,", "row 2: the grid has no bus 9"),
        ("a,fuse,1,1,3,,,", "row 2: line 1 does not end at bus 3"),
        ("a,fuse,-5,1,,,,", "row 2: cost is -5. It must be at least 0"),
        ("a,fuze,1,1,,,,", "row 2: the kind is 'fuze'.*'fuse'"),
        ("a,line,1,,2,3,,", "row 2: .*needs length_km"),
        ("a,battery,1,,2,,,", "row 2: a battery needs p_mw"),
        ("a,renewal,1,1,,,,", "row 2: line:1 .*Give failure_rate_factor"),
        ("a,fuse,1,1,,,b,", "row 2: requires has 'b', which is no candidate"),
        ("a,fuse,1,1,,,,a", "row 2: 'a' excludes itself"),
        ("a,fuse,1,1,,,,\na,fuse,1,2,,,,", "row 3: the candidate a is listed twice"),
        ("a,fuse,1,1,,,b,\nb,disconnector,1,,,,,", "row 2: requires has 'b', which stands for 4 locations"),
        ("a,fuse,1,1,,,b,b\nb,tie,1,,2,3,,", "row 2: 'a' can never be built.*Remove a name"),
        ("a,fuse,1,1,,,b,\nb,recloser,1,1,,,,", "row 2: 'a' can never be built"),
        ("a,fuse,1,1,,,b,\nb,tie,1,,2,3,c,\nc,tie,1,,1,3,a,b", "row 4: 'c' can never be built"),
    ],
)
def test_invalid_row_is_refused_with_location(rows, expected_message, tmp_path):
    (path := tmp_path / "candidates.csv").write_text(
        f"name,kind,cost,index,bus,to_bus,requires,excludes\n{rows}\n"
    )
    with pytest.raises(InputError, match=expected_message):
        expand_table(path)


def test_priced_template_reads_back(tmp_path):
    net = create_two_feeders()
    net.line.loc[3] = net.line.loc[1]
    net.line.loc[3, ["to_bus", "in_service", "name"]] = 3, False, "=reserve"
    write_template(net, path := tmp_path / "candidates.csv", "candidates")
    pd.read_csv(path).assign(cost=100).to_csv(path, index=False)
    candidates = expand_table(path, net).values()
    assert {item.kind for item in candidates} == {
        "remote",
        "disconnector",
        "recloser",
        "fuse",
        "renewal",
        "tie",
    }
    assert {candidate.cost for candidate in candidates} == {100}


def test_rates_accept_percentages():
    assert (PlanOptions(growth="2%").growth, PlanOptions(discount="0.08").discount) == (0.02, 0.08)
    with pytest.raises(InputError, match=r"growth is 2\.0.*2%"):
        PlanOptions(growth="2")
