import codecs
from math import inf

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from rtrdfo.external.variables_csv import read_variables

CLEAN = "name,start,lower,upper\nlänge,1.5,-0.25,2500\nrate,1e-3,0,\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "variables.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_variables(path)

    return read


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": SEMICOLONS,
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "a line for the separator": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    "thousands": CLEAN.replace("2500", '"2,500.0"'),
    "thousands with points": SEMICOLONS.replace("2500", "2.500,0"),
    "thousands with spaces": SEMICOLONS.replace("2500", "2\N{NARROW NO-BREAK SPACE}500"),
    "upper case": CLEAN.replace("name,start,lower,upper", "NAME,Start,LOWER,Upper"),
    "blank rows": "\n,,,\n" + CLEAN.replace("\n", "\n\n , ,,\n"),
    "a title": "Name, start and bounds; second try,,,\n\n" + CLEAN,
    "spaces": CLEAN.replace(",", " \N{NO-BREAK SPACE}, "),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "a short row": CLEAN.replace("0,\n", "0\n"),
    "other order, and notes": 'upper,note,name,lower,start\n2500,"a, b\nc",länge,-0.25,1.5\ninf,,rate,0,1e-3',
    "a repeated header": CLEAN.replace("rate", "name,start,lower,upper\nrate"),
    "fortran and a typeset minus": CLEAN.replace("1e-3", "1.0D-03").replace("-0.25", "\N{MINUS SIGN}.25"),
    "a code page in the title and notes": b"Gr\xf6\xdfe\n"
    + CLEAN.encode().replace(b"r\n", b"r,unit\n")[:-1]
    + b",\xb5m",
    "a markdown fence": f"```csv\n{CLEAN}```\n",
    "min and max": CLEAN.replace("name,start,lower,upper", "Parameter,Initial,min,MAX"),
    "longer headings": CLEAN.replace("name,start,lower,upper", "variable name,initial_guess,lower bound,Upper-Limit"),
    "units in the header": CLEAN.replace("start,lower,upper", "start (mm),lb [mm],ub"),
    "a row of units": CLEAN.replace("upper\n", "upper\n,mm,[mm],mm\n"),
    "a vague heading beside a clear one": "name,value,start,lower,upper\nlänge,7,1.5,-0.25,2500\nrate,7,1e-3,0,",
    **{f"{word} for no bound": CLEAN.replace("0,\n", f"0,{word}\n") for word in ("-", "NA", "None", "n/a", "∞")},
    "comments": "# name, start, lower, upper\n" * 30 + SEMICOLONS.replace("rate", '#b; 5" wide;;;;or so\n  # c\nrate'),
    "aligned with spaces": "name   start lower  upper\nlänge  1.5   -0.25  2500\nrate \t1e-3  0      -\n",
    "from R": '"","name","start","lower","upper"\n"1","länge",1.5,-0.25,2500\n"2","rate",0.001,0,NA\n',
    "plain kinds": "name,start,lower,upper,type,transform\nlänge,1.5,-0.25,2500,Real,none\nrate,1e-3,0,,,",
    "a decomposed umlaut": CLEAN.replace("ä", "a\N{COMBINING DIAERESIS}"),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_saved_forms_read_as_the_clean_file(read, form):
    variables = read(SAME_AS_CLEAN[form])
    assert variables.names == ["länge", "rate"]
    np.testing.assert_array_equal(
        [variables.start, variables.lower, variables.upper], [[1.5, 1e-3], [-0.25, 0], [2500, inf]]
    )


@pytest.mark.parametrize(
    "content",
    ["name,start\na,1.234", "name;start\na;1,234", "name;start\na;1.234\nb;0.5", "name\tstart\na\t1,234\nb\t0,5"],
)
def test_the_rest_of_the_file_settles_a_mark_before_three_digits(read, content):
    assert read(content).start[0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SEMICOLONS.replace("2500", "2.500"), "line 2, column 'upper': '2.500' may .* write 2.5000 or 2500"),
        (CLEAN.replace("2500", '"2,500"'), "'2,500' may have a decimal mark or a thousands separator"),
        (CLEAN.replace("1.5", "1,5"), "line 2: the row has 5 cells and the header 4"),
        (CLEAN.replace("1.5", "1.5 mm"), "line 2, column 'start': '1.5 mm' is not a plain number"),
        (CLEAN.replace("2500", "0.5-100"), "'0.5-100' is not a plain number"),
        (CLEAN.replace("1.5", "1_5"), "'1_5' is not a plain number"),
        (CLEAN.replace("1.5", "").replace("2500", ""), "line 2, column 'start': the cell is empty"),
        (CLEAN.replace("1.5", "nan"), "line 2: start is nan"),
        (CLEAN.replace("2500", "nan"), "line 2: no number lies between"),
        (CLEAN.replace("2500", "-1"), "line 2: lower = -0.25 is above upper = -1.0"),
        (CLEAN.replace("upper", "uper"), "unknown column 'uper'; did you mean 'upper'"),
        (CLEAN.replace("upper", "ceiling"), "unknown column 'ceiling'; if it holds bounds"),
        (CLEAN.replace("lower", ""), "column 3 has numbers but no heading"),
        ('name,start,range\na,1,"[0, 4]"', "unknown column 'range'"),
        ("name,start,lower,min\na,1,,0", "the column 'lower' twice, as 'lower' and 'min'"),
        ("name,start (mm),max (cm)\na,1,2", "start in mm, upper in cm; give the start and bounds in one unit"),
        ("name,start,max (%)\na,1,2", "upper in %"),
        ("name,start,max\n,mm,cm\na,1,2", "start in mm, upper in cm"),
        ("name,start,max\nb,one,two\na,1,2", "line 2, column 'start': 'one'"),
        ("name start lower upper\na 1 4", "line 2: the row has 3 cells and the header 4"),
        (CLEAN.replace("2500", "#N/A"), "'#N/A' is not a plain number"),
        ("name,start,type\na,1,complex", "line 2, column 'type': 'complex'"),
        ("name,start,Transform\na,1,sqrt", "line 2, column 'Transform': 'sqrt'"),
        (CLEAN.replace("start", "strat"), "unknown column 'strat'; did you mean 'start'"),
        (CLEAN.replace("upper", "Lower"), "the column 'lower' twice"),
        (CLEAN.replace("rate", "länge"), "line 3: there is already a variable named 'länge'"),
        (CLEAN.replace("rate", ""), "line 3: the variable has no name"),
        ('name,start,note\na,1,"open\nb,2,\n', "line 2: .*quote"),
        (CLEAN.encode("cp1252"), "line 2: a byte in 'l.nge' is not UTF-8; save the file as UTF-8"),
        (CLEAN + "Total,1.501,-0.25,2500\n", "line 4: this looks like a row of totals"),
        (CLEAN.replace("1.5", "1.\x005"), "line 2, column 'start'"),
        (SEMICOLONS.replace("2500", "2.50.0"), "'2.50.0' is not a plain number"),
        ("name;start\na;1.000.000\nb;1.500", "'1.500' may have"),
        (CLEAN.replace("rate", "rate\0"), "line 3: the name .* has a control character"),
        ("a,1,0,2\n", "no header row"),
        ("", "no header row"),
        ("name,start\n", "no rows below the header"),
        (b"PK\x03\x04\x14\x00", "workbook"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_variable_that_is_commented_out_is_left_out_with_a_warning(read):
    with pytest.warns(OptimizeWarning, match="line 4: this variable is left out"):
        assert read(CLEAN + "#b,2,0,4\n").names == ["länge", "rate"]


def test_too_many_lines_are_refused(read):
    with pytest.raises(ValueError, match="over the limit of 250,000 lines"):
        read(CLEAN + "a,1\n" * 250_000)


def test_too_many_variables_are_refused(read, monkeypatch):
    monkeypatch.setattr("rtrdfo.external.variables_csv.MAX_VARIABLES", 2)
    with pytest.raises(ValueError, match="line 4: the table is over the limit of 2 rows"):
        read(CLEAN + "third,1\n")


def test_a_wide_header_above_short_rows_cannot_fill_the_memory(read):
    with pytest.raises(ValueError, match="over the limit of 10,000,000 cells"):
        read("name,start" + ",z" * 100_000 + "\n" + "a,1\n" * 101)


def test_a_huge_file_is_refused_without_reading_it_all(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**33)
    with pytest.raises(ValueError, match="over the limit of 64 MiB"):
        read_variables(tmp_path / "huge.csv")


KINDS = """name,start,lower,upper,type,log,step,choices
rate,,1e-4,1,,yes,,
layers,2,1,8,int,,,
gap,0.5,0,2,,,0.25,
kind,tanh,,,categorical,,,relu|tanh
size,,,,,,,16 32
"""


def test_kinds_of_variable(read):
    variables = read(KINDS)
    values = variables.values(variables.start)
    assert values == [pytest.approx(1e-2), 2, 0.5, "tanh", 16]
    assert list(map(type, values)) == [float, int, float, str, int]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1e-4", "0", "line 2, variable 'rate': .*log"),
        ("layers,2,", "layers,2.5,", "line 3, variable 'layers'"),
        ("kind,tanh", "kind,selu", "line 5, variable 'kind': .*'selu'"),
        ("16 32", "16 16", "line 6, variable 'size'"),
        ("yes", "perhaps", "line 2, column 'log': 'perhaps' cannot be obeyed"),
    ],
)
def test_a_bad_kind_has_its_line(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(KINDS.replace(old, new))
