from math import nan

import numpy as np
import pytest

from rtrdfo.external.log import Log
from rtrdfo.external.named import find_named


def find(printed, name="gain", others=()):
    found = find_named(Log("out.log", printed), name, others)
    return found and found.numbers


@pytest.mark.parametrize(
    ("printed", "numbers"),
    [
        ("gain = 9\ngain=1.5\nfinished in 3 s", [1.5]),
        ("Final GAIN: 1.5D+00 dB (after 3 passes)", [1.5]),
        ("gain (dB) ......: 1.5", [1.5]),
        ("The result is gain = 1.5.", [1.5]),
        ("gain                =  1.500000e+00 at=  1.000000e+03", [1.5]),
        ("step=3,gain=1.5,phase=2", [1.5]),
        ("gain = 1.5 +/- 0.1", [1.5]),
        ("gain = 1.5\nloop_gain = 2\nloop-gain = 3\namp.gain = 4\ngains = 5\ngain[0] = 6\nif gain == 7", [1.5]),
        ("gain = 1.5\nGain = 2", [1.5]),
        ("gain: 1.5, 2.5", [1.5, 2.5]),
        ("gain = [1.5 2.5\n 3.5]\n4", [1.5, 2.5, 3.5]),
        ("{'gain': np.float64(1.5), 'phase': 2}", [1.5]),
        ("{'gain': array([[1.5], [2. ]]), 'phase': 2}", [1.5, 2]),
        ('log\n{\n "gain": [\n  1.5,\n  null\n ],\n "start": {"gain": 9}\n}\ndone', [1.5, nan]),
        ('{"gain": 9}\n{"best": {"gain": "1.5"}}', [1.5]),
        ('{"gain": 9}\ngain = 1.5', [1.5]),
        ("gain =\n\n  1.0e+03 *\n\n   1.2345   0.0025\n\nphase = 2", [1234.5, 2.5]),
        ("$gain\n[1] 1.5\n\n$phase\n[1] 2 3\n", [1.5]),
        ("again = 1", None),
    ],
)
def test_the_last_value_of_a_name_is_found(printed, numbers):
    np.testing.assert_equal(find(printed), numbers)


def test_the_line_of_another_output_is_not_taken():
    assert find("gain = 1.5\nloop gain = 2", others=["loop gain"]) == [1.5]
    assert find("t = 2", "T", others=["T", "t"]) is None


def test_keys_of_json_may_be_nested_or_escaped():
    assert find('{"a": {"l\\u00e4nge": 1.5}, "b": {"l\\u00e4nge": 2}}', "a.länge") == [1.5]


@pytest.mark.parametrize(
    "value",
    [
        "failed",
        "*****",
        "",
        "1.5k",
        "1,5",
        "1,234.5",
        "1.234,5",
        "1.5 x 10^3",
        "1.5 + 2i",
        "3/4",
        "12:30",
        "[1, ..., 2]",
    ],
)
def test_a_last_value_that_is_no_plain_number_is_refused_and_no_earlier_one_is_taken(value):
    with pytest.raises(ValueError, match=r"out\.log, line 2 gives"):
        find(f"gain = 9\ngain = {value}\ndone")
