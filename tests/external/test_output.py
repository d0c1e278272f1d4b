from math import inf, nan

import numpy as np
import pytest

from rtrdfo.external.output import MAX_TAIL_BYTES, parse_values, read_tail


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
    ],
)
def test_the_numbers_at_the_end_are_read(printed, values):
    np.testing.assert_array_equal(parse_values(printed.splitlines(), len(values)), values)


@pytest.mark.parametrize(
    ("printed", "count", "message"),
    [
        ("", 1, "printed nothing"),
        ("1.5\nelapsed: 3", 1, "'elapsed: 3', which is not a line of numbers"),
        ("********", 1, "not a line of numbers"),
        ("2026-12", 1, "not a line of numbers"),
        ("1,5", 1, "2 numbers, but should print only its value"),
        ("1,5\n2,5", 2, "'2,5', which may have a decimal comma"),
        ("log\n1", 2, "1 number, but should print 2"),
        ("1 2\n3 4", 3, "4 numbers, but should print 3"),
    ],
)
def test_other_output_is_not_guessed_at(printed, count, message):
    with pytest.raises(ValueError, match=message):
        parse_values(printed.splitlines(), count)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_log_in_any_encoding_gives_its_last_line(tmp_path, encoding):
    (tmp_path / "log").write_bytes("20 °C\r\n1.5\r\n\r\n".encode(encoding))
    assert read_tail(tmp_path / "log")[1:] == ["1.5"]


def test_only_whole_lines_at_the_end_of_a_long_log_are_read(tmp_path):
    (tmp_path / "log").write_text("1" * MAX_TAIL_BYTES + "\n2.5\n")
    assert read_tail(tmp_path / "log") == ["2.5"]
