from math import nan

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

import rtrdfo
from rtrdfo.external.evaluations import read_evaluations

CLEAN = "run,b,a,stress,fun\n1,2.5,-1,0.125,7.5\n2,3,1e-3,nan,nan\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "earlier.csv").write_bytes(text.encode(encoding))
        return np.column_stack(read_evaluations(tmp_path / "earlier.csv", ["a", "b"], ["stress"]))

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.upper(), "utf-8"),
        ("Runs at 20 °C\n\n" + CLEAN.replace("\n", "\n,,,,\n"), "cp1252"),
        (CLEAN + "3,,,0.5,9\n", "utf-8"),
        (CLEAN.replace("nan", "NA") + "3,NA,NA,0.5,9\n", "utf-8"),
        (CLEAN.replace("nan,nan", ",#N/A"), "utf-8"),
        (CLEAN.replace("b,a,stress,fun\n", "b (mm),a [1/s],stress,fun\n,mm,1/s,MPa,-\n# first try\n"), "utf-8"),
        (CLEAN.replace("\n1,", "\n#1,").replace("\n2,", "\n#2,"), "utf-8"),
    ],
    ids=[
        "clean",
        "mark",
        "utf-16",
        "decimal commas",
        "case",
        "title and blank rows",
        "a point that was not kept",
        "NA",
        "#N/A",
        "units",
        "numbered runs",
    ],
)
def test_saved_forms_read_as_the_clean_file(read, text, encoding):
    np.testing.assert_array_equal(read(text, encoding), [[-1, 2.5, 7.5, 0.125], [1e-3, 3, nan, nan]])


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("header", ["a b fun stress", "a,b,fun,stress", "second try\na, b, fun, stress"])
def test_a_file_from_savetxt(tmp_path, delimiter, header):
    rows = [[-1, 1 / 3, 7.5, 0.125], [1e-3, 3, nan, nan]]
    np.savetxt(tmp_path / "runs.txt", rows, delimiter=delimiter, header=header, footer="end")
    np.testing.assert_array_equal(np.column_stack(read_evaluations(tmp_path / "runs.txt", "ab", ["stress"])), rows)


def test_a_row_without_a_value_is_skipped_with_a_warning(read):
    with pytest.warns(OptimizeWarning, match="skipped 1 of the rows"):
        assert read(CLEAN.replace("nan", "")).tolist() == [[-1, 2.5, 7.5, 0.125]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("stress", "stres"), "no column 'stress'; did you mean 'stres'"),
        (CLEAN.replace("2.5", ""), "line 2, column 'b': the cell is empty"),
        (CLEAN.replace("2.5", "inf"), "line 2: b is inf"),
        (CLEAN.replace("7.5", "#DIV/0!"), "line 2, column 'fun': '#DIV/0!' is not a plain number"),
        (CLEAN + "Average,2.75,-0.5,0.125,7.5\n", "line 4: this looks like a row of totals or means"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("names", [["=1+1", "-x", "a;@b", 'say "c", d'], ["seconds", "Evaluation", "fun", "#maxcv"]])
def test_an_exported_history_is_read_back_exactly_whatever_its_names(tmp_path, names):
    history = rtrdfo.minimize(lambda x: np.sum(np.sin(x)), [0.1, 1 / 3, 1.234, -2e-9], maxfev=12, seed=0).history
    history.to_csv(tmp_path / "history.csv", names)
    points, values, _ = read_evaluations(tmp_path / "history.csv", names, [])
    assert (points.tolist(), values.tolist()) == (history.x.tolist(), history.fun.tolist())


def test_a_heading_that_pandas_has_numbered_is_still_the_variable(tmp_path):
    (tmp_path / "history.csv").write_text(",evaluation,seconds,fun,maxcv,seconds.1\n0,1,0.02,7.5,0,30\n")
    assert read_evaluations(tmp_path / "history.csv", ["seconds"], [])[0].tolist() == [[30]]
