import csv
import json

import pytest

from sim_devices.scenarios.generate import paper_grid
from site_studies import paper_experiments
from site_studies.reports import experiment_report
from tests.support.tools import EXAMPLE


def test_compare_has_every_policy_and_the_bound_and_keeps_names_as_text(cli, tmp_path):
    (tmp_path / "s.json").write_text(EXAMPLE.read_text().replace("garage", "<script>$x^$"))
    result = cli("compare", "s.json", "--json", "-o", "report.html")
    assert (len(result["policies"]), result["bound_late_kwh"]) == (7, 0)
    assert result["policies"]["paper"] == {
        k: v for k, v in cli("simulate", "s.json", "--policy", "paper", "--json").items() if k != "policy"
    }
    report = (tmp_path / "report.html").read_text()
    assert report.count("data:image/png") == 3
    assert "&lt;script&gt;" in report
    assert "<script>" not in report


def test_compare_copes_with_no_requests(cli, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(json.loads(EXAMPLE.read_text()) | {"requests": []}))
    assert "lower bound" in cli("compare", "s.json", "-o", "report.html").stdout


def test_study_writes_its_samples_plots_and_page(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(
        paper_experiments, "samples", lambda *_: [paper_experiments.Sample(20, "LH", share, 0) for share in (0.5, 1)]
    )
    said = cli("study", "--solver-seconds", 0.1)
    assert "needs --records" in said.stderr
    assert {path.name for path in (tmp_path / "study").iterdir()} == {
        "index.html", "mobility.csv", "mobility.png", "solver.csv", "solver.png",
    }  # fmt: skip
    rows = list(csv.DictReader((tmp_path / "study/mobility.csv").read_text().splitlines()))
    assert all(float(row["loss"]) < float(row["loss_fixed"]) for row in rows if row["policy"] == "lookahead")
    assert len(rows) == 6


def test_the_real_data_table_holds_what_was_measured():
    rows = [
        row
        for cap_kw in (50, 80)
        for row in paper_experiments.real_data((paper_grid(4, "H", cap_kw=cap_kw, slots=6), "paper"))
    ]
    table = experiment_report.real_data_section(rows + [row | {"leave": True} for row in rows]).table
    assert float(table[1][1].replace(",", "")) == pytest.approx(rows[0]["loss"], rel=0.01)


def test_compare_bounds_the_net_cost_where_there_is_money(cli, tmp_path):
    data = json.loads(EXAMPLE.read_text())
    data["sites"] = [site | {"price_per_kwh": 0.25} for site in data["sites"]]
    (tmp_path / "s.json").write_text(json.dumps(data))
    result = cli("compare", "s.json", "--json", "-o", "report.html")
    assert result["bound_net_cost"] == pytest.approx(0.25 * result["policies"]["paper"]["energy_kwh"])
    assert "Money and drivers" in (tmp_path / "report.html").read_text()
