"""Import and export round trips reproduce the results of the command line."""

import io
import json
import math
import re
import shlex
import zipfile
from contextlib import chdir

import pandapower as pp
import pytest

from gridrel.io.cases import read_bundled_cases
from gridrel.workbench import open_project
from tests.tolerance import approx

pytestmark = pytest.mark.slow
# The keys that hold the metrics in any result.
METRIC_KEYS = (
    "system",
    "loads",
    "components",
    "top_events",
    "outcomes",
    "end_states",
    "classes",
    "model",
    "projects",
    "planned",
)
FAST_OPTIONS = {"study": {"check": "none"}, "simulate": {"years": 20}, "plan": {"budget": 3000}}


def extract_metrics(result):
    metrics = {key: result[key] for key in METRIC_KEYS if key in result}
    assert metrics
    return metrics


def run_exported_case(cli, archive, directory):
    zipfile.ZipFile(io.BytesIO(archive)).extractall(directory)
    (command,) = directory.glob("*/command.txt")
    with chdir(command.parent):
        return cli(*shlex.split(command.read_text())[1:], "--json").json


@pytest.mark.parametrize("case", read_bundled_cases(), ids=lambda case: case.name)
def test_bundled_case_round_trip(server, cli, case, tmp_path):
    options = FAST_OPTIONS.get(case.kind, {})
    flags = [argument for name, value in options.items() for argument in (f"--{name}", value)]
    expected = extract_metrics(cli(case.kind, case.name, *flags, "--json").json)
    model = server.open_case("grid" if case.grid else case.kind, case.name)
    assert server.api("GET", f"models/{model}/problems")["problems"] == []
    server.edit(model, setup={"analysis": case.kind, "options": {case.kind: options}})

    archive = server.download(f"models/{model}/export/zip")
    assert extract_metrics(run_exported_case(cli, archive, tmp_path)) == expected
    imported_id = server.upload("import", {"case.zip": archive})["ids"][0]
    assert (
        extract_metrics(open_project(server.project).run(server.run(imported_id)["id"]).result()) == expected
    )
    if not case.grid:
        (path := tmp_path / "model.yaml").write_bytes(server.download(f"models/{model}/export/yaml"))
        assert extract_metrics(cli(case.kind, path, "--json").json) == expected


def test_fault_tree_open_psa_round_trip(server, cli, tmp_path):
    model = server.open_case("fault-tree", "engine-generators")
    (path := tmp_path / "tree.xml").write_bytes(server.download(f"models/{model}/export/xml"))
    run = server.run(server.upload("import", {path.name: path.read_bytes()})["ids"][0])
    results = [cli("fault-tree", source, "--json").json for source in ("engine-generators", path)]
    results.append(json.loads(server.download(f"runs/{run['id']}/files/result")))
    first, *others = (result["top_events"][0]["probability"] for result in results)
    assert others == approx([first, first])


def test_linked_files_round_trip(server, cli, tmp_path):
    files = {
        "events.yaml": b"fault_tree: parts/pumps.yaml\n"
        b"components: {P: {gate: both}}\noutcomes: {dry: P fails}",
        "parts/pumps.yaml": b"gates: {both: {and: [a, b]}}\nevents: {a: 0.5, b: 0.25}",
    }
    events, pumps = server.upload("import", files)["ids"]
    server.api("PATCH", f"models/{pumps}", name="Pumps: A/B")
    archive = server.download(f"models/{events}/export/zip")
    assert run_exported_case(cli, archive, tmp_path)["outcomes"] == approx({"dry": 0.125})


def test_case_round_trip_keeps_options_positions_and_unused_files(server):
    diagram, study = server.open_case("esd", "hydrazine-leak"), server.open_case("grid", "rbts")
    server.edit(
        diagram, layout={"places": {"[]": {"leak": [5, -10]}}}, setup={"options": {"esd": {"seed": 3}}}
    )
    server.edit(
        study, layout={"places": {}}, setup={"analysis": "study", "options": {"study": {"check": "none"}}}
    )
    project = open_project(server.project)
    for model in map(project.model, (diagram, study)):
        archive = server.download(f"models/{model.id}/export/zip")
        imported = project.model(server.upload("import", {"case.zip": archive})["ids"][0])
        assert (imported.layout, imported.setup) == (model.layout, model.setup)
    assert imported.content["files"]["load_profile"]["is_used"] is False
    assert imported.content["tables"] == model.content["tables"]


@pytest.mark.parametrize("suffix", ["yaml", "xml"])
def test_export_keeps_mission_time_option(server, cli, tmp_path, suffix):
    text = b"gates: {top: {or: [a]}}\nevents: {a: {exponential: {rate_per_hour: 1e-4}}}"
    (model_id,) = server.upload("import", {"timed.yaml": text})["ids"]
    server.edit(model_id, setup={"options": {"fault-tree": {"mission_time_hours": 100}}})
    (path := tmp_path / f"tree.{suffix}").write_bytes(server.download(f"models/{model_id}/export/{suffix}"))
    assert cli("fault-tree", path, "--json").json["top_events"][0]["probability"] == approx(
        -math.expm1(-0.01)
    )


def test_import_resolves_link_into_subdirectory_by_file_name(server):
    files = {
        "events.yaml": b"fault_tree: parts/fans.yaml\ncomponents: {P: {gate: g}}\noutcomes: {hot: P fails}",
        "fans.yaml": b"gates: {g: {and: [a, b]}}\nevents: {a: 0.5, b: 0.25}",
    }
    assert server.run(server.upload("import", files)["ids"][0])["summary"]["figures"] == {"hot": "0.12500"}


def test_import_adds_event_tree_for_each_initiating_event(server):
    template = (
        '<define-initiating-event name="{0}" event-tree="{0}-tree"/><define-event-tree name="{0}-tree">'
        '<define-sequence name="{0}-end"/><initial-state><collect-expression><float value="{1}"/>'
        '</collect-expression><sequence name="{0}-end"/></initial-state></define-event-tree>'
    )
    text = f"<opsa-mef>{template.format('storm', 0.5)}{template.format('flood', 0.25)}</opsa-mef>"
    runs = [server.run(model_id) for model_id in server.upload("import", {"two.xml": text.encode()})["ids"]]
    results = {run["model"]: open_project(server.project).run(run["id"]).result()["outcomes"] for run in runs}
    assert results == {"storm": {"storm-end": 0.5}, "flood": {"flood-end": 0.25}}


def test_comparison_shows_ratio_of_frequencies(server):
    (model_id,) = server.api("POST", "models", kind="event-tree", name="Frequency")["ids"]
    run_ids = []
    for frequency in (2, 5):
        content = {"frequency_per_year": frequency, "components": {"P": 0.1}, "outcomes": {"lost": "P fails"}}
        server.edit(model_id, content=content)
        run_ids.append(server.run(model_id)["id"])
    page = server.api("POST", "comparisons", before=run_ids[0], after=run_ids[1])["page"]
    assert re.search(r"lost, per year<.*>2\.50*<", server.download(f"pages/{page}").decode(), re.S)


def test_headline_lists_only_top_events(server):
    text = (
        b"gates: {inner: {or: [a, b]}, one: {and: [inner, b]}, two: {and: [a, b]}}\nevents: {a: 0.5, b: 0.5}"
    )
    headline = server.run(server.upload("import", {"tops.yaml": text})["ids"][0])["summary"]["headline"]
    assert {part.partition(":")[0] for part in headline.split("; ")} == {"one", "two"}


def test_problems_name_form_fields(server):
    (model_id,) = server.api("POST", "models", kind="protection", name="Labels")["ids"]
    content = {"devices": {"CB": {"kind": "breaker", "failure_rate_per_year": -1}}}
    server.edit(model_id, content=content, setup={"options": {"protection": {"mission_time_hours": -1}}})
    field, option = (item["message"] for item in server.api("GET", f"models/{model_id}/problems")["problems"])
    assert "“Failure rate per year” is -1" in field and option.startswith("“Mission time hours” is -1")


def test_data_without_match_in_new_grid_are_problems(server):
    def create_grid_file(*names):
        net = pp.create_empty_network()
        source, town = pp.create_buses(net, 2, vn_kv=110, name=["Source", "Town"])
        pp.create_ext_grid(net, source)
        pp.create_load(net, town, p_mw=10)
        for name in names:
            pp.create_line(net, source, town, 10, "149-AL1/24-ST1A 110.0", name=name)
        return {"town.json": pp.to_json(net).encode()}

    tables = {
        "failures.csv": b"element,index,probability\nline,0,0.1\nline,1,0.2\n",
        "ccf.csv": b"group,members,probability\nTower,line:0 line:1,0.01\n",
    }
    (model_id,) = server.upload("import", create_grid_file("North", "South") | tables)["ids"]
    response = server.upload(f"models/{model_id}/grid", create_grid_file("South", "East"))
    assert response["content"]["tables"]["failures"]["rows"][1] == ["line", "0", "0.2"]
    server.edit(model_id, content=response["content"])
    problems = server.api("GET", f"models/{model_id}/problems")["problems"]
    assert {(problem["table"], problem["row"]) for problem in problems} == {("failures", 0), ("ccf", 0)}


def test_unused_column_is_reported_with_its_table(server):
    model_id = server.open_case("grid", "four-load-feeder")
    content = server.api("GET", f"models/{model_id}")["content"]
    content["tables"]["failures"] = {
        "columns": ["element", "failure_rate_per_year", "repair_hours", "Ausfall"],
        "rows": [["line", "0.1", "4", "0.5"]],
    }
    server.edit(model_id, content=content)
    notices = server.api("GET", f"models/{model_id}/problems")["notices"]
    assert [notice["table"] for notice in notices if "Ausfall" in notice["message"]] == ["failures"]
