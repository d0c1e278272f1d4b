from math import inf, nan

import numpy as np
import pytest

from rtrdfo.external.log import Log
from rtrdfo.external.output import BARE, read_ending


def read(printed, count, label=None):
    return read_ending(Log("stdout.txt", printed), ["stress", "mass"][: count - 1], ["width"], label).values


@pytest.mark.parametrize(
    ("printed", "values"),
    [
        ("1.5", [1.5]),
        ("  1.0D+00  -2.5d-01  3Q2", [1, -0.25, 300]),
        ("0.12345-100 0.1+101", [0.12345e-100, 1e100]),
        ("NaN -Infinity", [nan, -inf]),
        ("step 1 of 2\n1 0.5\n2 0.25\n7", [7]),
        ("done\n1\n2\n3", [1, 2, 3]),
        ("1 2\n3", [1, 2, 3]),
        ("log\n3,0", [3, 0]),
        ("1, 2,3;", [1, 2, 3]),
        ("0.5,100.25,1e-3", [0.5, 100.25, 1e-3]),
        ("v =\n\n  1.0e+03 *\n\n   1.2345   0.0025\n\n", [1234.5, 2.5]),
        ("  1.0e-04 *\n\n   1.2345\n      NaN\n", [1.2345e-4, nan]),
        ("  1.0e+04 *\n\n Columns 1 and 2:\n\n   0.1001   0.2001\n\n Column 3:\n\n   1.2006", [1001, 2001, 12006]),
        ("  1.0e+03 *\n\n   1.2345   0.0025\n7", [7]),
        ("  1.0e+03 *\n\n   1.2345\n   0.0025\n\n   7.0000", [1234.5, 2.5, 7]),
        ("[1] 1.5", [1.5]),
        (" [1] 1.5e+00      NA\n [3] 1.0e-20", [1.5, nan, 1e-20]),
        ("     f stress \n   1.5    2.0 ", [1.5, 2]),
        ("[1]", [1]),
        ("[1.5, 2.5]", [1.5, 2.5]),
        ("[\n  1.5,\n  null\n]", [1.5, nan]),
        ("(np.float64(1.5), 2)", [1.5, 2]),
        ("array([1.5, 2. ], dtype=float32)", [1.5, 2]),
        ("tensor(1.5000, grad_fn=<SumBackward0>)", [1.5]),
        ("-nan(ind) 1.#INF00", [nan, nan]),
        ("f = 1.5", [1.5]),
        ('[1] "f = 1.5"', [1.5]),
        ("width = 3\ndrag: 1.5 N\nelapsed: 3 s\ndone", [1.5]),
        ("step = 1, rate = 0.1, Objective = 9\nstep = 2, rate = 0.1, Objective = 1.5\nbye", [1.5]),
        ("stress = 2\nf = 1.5", [1.5, 2]),
        ('{"stress": 2, "drag": 1.5}\nclosing', [1.5, 2]),
        ("ans =\n\n    1.5000\n\n>> ", [1.5]),
    ],
)
def test_the_numbers_at_the_end_are_read(printed, values):
    np.testing.assert_array_equal(read(printed, len(values)), values)


@pytest.mark.parametrize(
    ("printed", "count", "message"),
    [
        ("", 1, "printed nothing"),
        ("1.5\nelapsed: 3", 1, "'elapsed: 3', which is not a line of numbers"),
        ("********", 1, "not a line of numbers"),
        ("2026-12", 1, "not a line of numbers"),
        ("1,5", 1, "2 numbers, but should print only its value"),
        ("1,5\n2,5", 2, "'2,5', which may have a decimal comma"),
        ("1,234.5", 2, "'1,234.5', which may be one number or two"),
        ("7\n-1\N{NARROW NO-BREAK SPACE}234.5", 2, "may be one number or two"),
        ("7\n1.234,5", 2, "may have a decimal comma"),
        ("f = 1,234.5", 1, "not a line of numbers"),
        ("  1.0e+03 *\n   1.2345\n   7.0000", 1, "within an array that has a common factor"),
        ("1.5\nresidual = 3", 1, "not a line of numbers"),
        ("lift = 2\ndrag = 1.5", 1, "printed lift, drag, and any may be the objective"),
        ("f = 9\nf = ********", 1, "not a line of numbers"),
        ("f = 1.5", 2, "printed no value of 'stress'"),
        ("log\n1", 2, "1 number, but should print 2"),
        ("1 2\n3 4", 3, "4 numbers, but should print 3"),
    ],
)
def test_other_output_is_not_guessed_at(printed, count, message):
    with pytest.raises(ValueError, match=message):
        read(printed, count)


@pytest.mark.parametrize("label", [BARE, "f"])
def test_a_log_that_breaks_off_is_not_read_by_another_name_than_before(label):
    with pytest.raises(ValueError, match="line of numbers"):
        read("residual = 3\ndiverged", 1, label)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_log_in_any_encoding_gives_its_last_line(tmp_path, encoding):
    (tmp_path / "log").write_bytes("20 °C\r\n\x1b[1;32m1.5\x1b[0m\r\n\r\n".encode(encoding))
    assert Log.read(tmp_path / "log").last_lines(1) == ["1.5"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_only_whole_lines_at_the_end_of_a_long_log_are_read(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr("rtrdfo.external.log.MAX_TAIL_BYTES", 100)
    (tmp_path / "log").write_text("1" * 100 + "\n2.5\n", encoding)
    assert Log.read(tmp_path / "log").text == "2.5\n"
