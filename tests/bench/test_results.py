import math
from dataclasses import replace
from pathlib import Path

import pytest

from rtrdfo.bench import load
from rtrdfo.bench.results import Ledger

FORMAT_1 = Path(__file__).parent / "data" / "format1.jsonl"
TEXT = FORMAT_1.read_text()


def test_format_1_is_read():
    results = load(FORMAT_1)
    assert results.suites == ["toy", "mine.py"]
    assert results.solvers == ["rtrdfo", "SLSQP", "TwoPointsDE"]
    assert len(results.runs) == 8  # the forgotten one is gone
    assert results.environments[0]["packages"]["scipy"] == "1.17.1"
    crashed, solved = (run for run in results.runs if run.case == "ring")
    assert (crashed.failed, crashed.final, crashed.minimum) == (True, math.inf, None)
    assert solved.trace == ((0, math.inf), (30, -1.0), (50, -3.0))


def test_format_1_is_what_is_written(tmp_path):
    results, ledger = load(FORMAT_1), Ledger(tmp_path)
    ledger.add_environment(results.environments[0])
    for run in results.runs:
        ledger.add_run(run)
    assert ledger.path.read_text().splitlines() == [line for line in TEXT.splitlines() if "forg" not in line]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_an_editor_is_read_and_continued(tmp_path, encoding):
    (tmp_path / "results.jsonl").write_bytes(TEXT.rstrip().replace("\n", "\r\n").encode(encoding))
    runs = load(FORMAT_1).runs
    assert load(tmp_path).runs == runs
    Ledger(tmp_path).add_run(extra := replace(runs[0], case="größe"))
    assert load(tmp_path).runs == (*runs, extra)


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "results.jsonl").write_bytes(TEXT.replace("ring", "größe").encode("cp1252"))
    with pytest.raises(ValueError, match=r"UTF-8 \(line 7\)"):
        load(tmp_path)


def test_a_line_that_was_cut_off_costs_only_itself(tmp_path):
    (tmp_path / "results.jsonl").write_text(TEXT[:-50])
    runs = load(FORMAT_1).runs
    assert load(tmp_path).runs == runs[:-1]
    Ledger(tmp_path).add_run(runs[-1])
    assert load(tmp_path).runs == runs


def test_fields_and_records_of_a_later_release_are_passed_over(tmp_path):
    (tmp_path / "results.jsonl").write_text(TEXT.replace('"n":', '"memory":3,"n":') + '{"remark":"new"}\n')
    assert load(tmp_path).runs == load(FORMAT_1).runs


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":2', "version 2.*upgrade"),
        ("rtrdfo-bench", "other", "not a results file"),
        ('"status":"budget"', '"status":"fine"', "line 3.*status"),
        ('"budget":200', '"budget":0', "line 7.*budget"),
        ('"noisy":true', '"noisy":"no"', "line 11.*noisy"),
        ('"final":0.05', '"final":0,05', "line 6"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_and_left_alone(tmp_path, old, new, message):
    file = tmp_path / "results.jsonl"
    file.write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=message):
        Ledger(tmp_path)
    assert file.read_text() == TEXT.replace(old, new)


def test_suites_and_solvers_can_be_chosen():
    results = load(FORMAT_1, suites=["toy"], solvers="SLSQP")
    assert (results.suites, results.solvers, len(results.runs)) == (["toy"], ["SLSQP"], 3)
    with pytest.raises(ValueError, match="no runs of 'NGOpt', only of rtrdfo, SLSQP"):
        load(FORMAT_1, solvers=["NGOpt"])
