import sys
from math import inf
from pathlib import Path

import numpy as np
import pytest

from rtrdfo.external.problem_file import read_problem

COMMAND = 'command = ["{python}", "model.py"]'
VARIABLES = "[variables]\nwidth = { start = 1.5, lower = 0, upper = 4 }\nheight = { start = 2 }\n"
CLEAN = f"""\
version = 1
{COMMAND}
timeout = 2.5

{VARIABLES}
[[linear]]
coefficients = {{ height = -2, width = 1 }}
equals = 3

[[nonlinear]]
name = "stress"
upper = 10

[options]
maxfev = 50
"""


def limits(problem):
    return [(each.name, each.lower, each.upper) for each in problem.nonlinear]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "model.py").touch()
        (tmp_path / "variables.csv").write_text("name,start,lower,upper\nwidth,1.5,0,4\nheight,2,,\n")
        (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        return read_problem(tmp_path / "problem.toml")

    return read


LISTED = '[[variables]]\nname = "width"\nstart = 1.5\nlower = 0\nupper = 4\n[[variables]]\nname = "height"\nstart = 2\n'


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("upper", "UPPER").replace("linear", "Linear").replace("height = -", "Height = -"), "utf-8"),
        (CLEAN.replace("version = 1", ""), "utf-8"),
        (CLEAN.replace(VARIABLES, 'variables = "variables.csv"\n'), "utf-8"),
        (CLEAN.replace(VARIABLES, LISTED), "utf-8"),
        (CLEAN.replace("[[linear]]", "[linear]"), "utf-8"),
        (CLEAN.replace(COMMAND, "command = \"{python} 'model.py'\""), "utf-8"),
    ],
    ids=["clean", "mark", "utf-16", "case", "no version", "csv", "listed", "one table", "command as text"],
)
def test_each_form_gives_the_same_problem(read, tmp_path, text, encoding):
    problem = read(text, encoding)
    variables, linear = problem.variables, problem.linear
    assert variables.names == ["width", "height"]
    np.testing.assert_array_equal([variables.start, variables.lower, variables.upper], [[1.5, 2], [0, -inf], [4, inf]])
    assert (linear.A.toarray().tolist(), linear.lb, linear.ub) == ([[1, -2]], 3, 3)
    assert limits(problem) == [("stress", -inf, 10)]
    assert (problem.timeout, problem.options) == (2.5, {"maxfev": 50})
    assert problem.command.arguments(["1", "2"], tmp_path / "run") == [sys.executable, str(tmp_path / "model.py")]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 3\nnew_key = 1", "format version 3.*upgrade rtrdfo"),
        ("version = 1", "version = 0", "no format version 0"),
        ("timeout", "maxtime", r"'maxtime' belongs under \[options\]"),
        ("maxfev = 50", "timeout = 1", "'timeout' belongs above the first"),
        ("[variables]", "[variables]\ntimeout = 1", "not a variable; it belongs above the first"),
        ("{ start = 2 }", "2", "height = 2 is not a variable; write height = { start"),
        ("timeout = 2.5", 'copy = ["model.py", "./model.py"]', "already has a model.py"),
        ("timeout", "timeuot", "unknown key 'timeuot'; did you mean 'timeout'"),
        ("upper = 4", "uper = 4", "variable 'width': unknown key 'uper'; did you mean 'upper'"),
        ("maxfev", "max_fev", r"\[options\]: unknown key 'max_fev'; did you mean 'maxfev'"),
        ("height = -2", "hieght = -2", "number 1: there is no variable 'hieght'; did you mean 'height'"),
        ("height = -2", "WIDTH = -2", "two coefficients"),
        ("height = -2", "height = nan", "the coefficient of 'height' is nan"),
        ("timeout = 2.5", "timeout = 2.5\nTimeout = 3", "'timeout' is there twice"),
        ("timeout = 2.5", "timeout = 0", "timeout must be a positive number"),
        ("timeout = 2.5", "timeout = 2,5", "line 3.*decimal point"),
        ("timeout = 2.5", "timeout = true", "timeout must be a number, not True"),
        ("timeout = 2.5", 'copy = ["mesh.dat"]', "copy: there is no file or folder .*mesh.dat"),
        ("timeout = 2.5", "timeout = " + "[" * 5000, "nested too deeply"),
        ('"stress"', "“stress”", "straight quotes"),
        ('"stress"', '"width"', "taken by a variable"),
        ("start = 2", "lower = 2", "variable 'height': the key 'start' is missing"),
        ("start = 2", 'start = "2"', "start must be a number, not '2'"),
        ("start = 2", "start = 1" + "0" * 400, "start is inf"),
        ("lower = 0", "lower = 5", "variable 'width': lower = 5.0 is above upper = 4.0"),
        ("equals = 3", "", "give either equals"),
        ("equals = 3", "equals = 3\nlower = 0", "give either equals"),
        (VARIABLES, "[variables]\n", "there are no variables"),
        (COMMAND, "", "the key 'command' is missing"),
        (COMMAND, "command = []", "command: it is empty"),
        ('"model.py"', '"model.py", 4', "command: put quotes around 4"),
        ('"model.py"', '"C:\\models\\a.py"', "forward slashes"),
        ('"model.py"', '"model.py", ">", "log"', "'>' needs a shell"),
        ('"model.py"', '"{widht}"', "{widht} is no placeholder.*did you mean 'width'"),
        ('"model.py"', '"--t={wall-thicknes}"', "{wall-thicknes} is no placeholder"),
        ('"model.py"', '"print({width.})"', "{width.} is no placeholder.*did you mean 'width'"),
        ('"model.py"', r'"data\bin.dat"', "TOML took a backslash.*write data/bin.dat"),
        ('"{python}", ', "", "model.py is not executable"),
        ("{python}", "no-such-program", "'no-such-program' is neither in .* nor on PATH"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named(read, old, new, message):
    assert old in CLEAN
    with pytest.raises(ValueError, match=f"problem.toml.*{message}"):
        read(CLEAN.replace(old, new))


def test_a_legacy_code_page_is_not_guessed(read):
    with pytest.raises(ValueError, match="line 1: the byte 0xb0 is not UTF-8; save the file as UTF-8"):
        read("# in °C\n" + CLEAN, "cp1252")


def test_a_file_of_version_1_stays_readable():
    problem = read_problem(Path(__file__).with_name("version-1.toml"))
    assert (problem.variables.names, problem.variables.start.tolist()) == (["a", "b"], [1, 2.5])
    assert (problem.linear.A.toarray().tolist(), problem.linear.lb, problem.linear.ub) == ([[1, -2]], -9, 3)
    assert limits(problem) == [("balance", 0, 0)]
    assert problem.command.arguments(["1.0", "2.5"], Path("run"))[1:] == ["--a=1.0", "1.0", "2.5"]
    assert ([path.name for path in problem.copy], problem.timeout) == (["version-1.toml"], 60)
    assert problem.options == {
        "maxfev": 1000,
        "maxtime": 3600,
        "target": -1,
        "seed": 7,
        "noisy": False,
        "restarts": False,
        "model": "linear",
        "scale": [1, 0.5],
        "xtol": 1e-4,
        "ftol": 1e-6,
        "ctol": 1e-3,
        "workers": 2,
    }


def test_names_may_differ_only_in_case(read):
    problem = read(CLEAN.replace("width", "T").replace("height", "t"))
    assert problem.linear.A.toarray().tolist() == [[1, -2]]


def test_placeholders_are_filled(read, tmp_path):
    words = '"{values}", "-x={values}", "--h={height}", "{file}", "{here}/mesh", "{{width}}", "{ print $1 }"'
    command = read(CLEAN.replace('"model.py"', words)).command
    assert command.arguments(["1.0", "2.0"], tmp_path / "run")[1:] == [
        *["1.0", "2.0", "-x=1.0,2.0", "--h=2.0"],
        *[str(tmp_path / "run" / "point.txt"), f"{tmp_path}/mesh", "{width}", "{ print $1 }"],
    ]


def test_a_command_in_one_string_keeps_the_backslashes_of_paths(read, tmp_path):
    line = r"""{python} data\mesh.dat "C:\my runs\{width}" ..\..\a \\host\share a\ b \"c\" 'd\ e' "f'{x[0]}'" """
    words = read(CLEAN.replace(COMMAND, f"command = '''{line}'''")).command.arguments(["1", "2"], tmp_path)
    assert words[1:5] == [r"data\mesh.dat", r"C:\my runs\1", r"..\..\a", r"\\host\share"]
    assert words[5:] == ["a b", '"c"', r"d\ e", "f'{x[0]}'"]


def test_a_path_that_toml_has_given_a_tab_is_refused(read, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/test.dat").touch()
    with pytest.raises(ValueError, match=r"TOML took a backslash .* write data/test\.dat"):
        read(CLEAN.replace(COMMAND, r'command = "{python} data\test.dat"'))


def test_files_of_the_evaluation_are_not_taken_from_beside_the_problem(read, tmp_path):
    (tmp_path / "point.txt").touch()
    text = CLEAN.replace('"model.py"]', '"model.py", "point.txt"]\ncopy = ["model.py"]')
    assert read(text).command.arguments([], tmp_path / "run")[1:] == ["model.py", "point.txt"]


def test_a_huge_file_is_refused(read):
    with pytest.raises(ValueError, match="over the limit of 8 MiB"):
        read(CLEAN + "#" * 2**23)
