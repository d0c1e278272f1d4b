"""Templates and the readers of outputs, without running a program."""

import random
import re

import numpy as np
import pytest

from rtrdfo.external import outputs
from rtrdfo.external.log import Log
from rtrdfo.external.problem_file import read_problem

VARIABLES = """
[variables]
R1 = { start = 4700.0, lower = 1, upper = 1e7, log = true }
turns = { lower = 1, upper = 9, type = "integer" }
core = { choices = ["air", "$(reboot); `x`"] }
"""
DECK = "R1 a b {{R1}}\nN {{turns}}\nK {{core}}\n"
TABLE = "step 3 of 3\ntime (s)  volts\n0.0  1.0\n1.0  3.0\n2.0  7.0\ndone\n"


@pytest.fixture
def read(tmp_path):
    def read(deck=DECK, outputs="", top='objective = "power"'):
        (tmp_path / "deck.in").write_bytes(deck.encode() if isinstance(deck, str) else deck)
        text = f'command = ["{{python}}"]\ntemplates = ["deck.in"]\n{top}\n{VARIABLES}[outputs]\n{outputs}\n'
        (tmp_path / "problem.toml").write_text(text, "utf-8")
        return read_problem(tmp_path / "problem.toml")

    return read


@pytest.mark.parametrize(
    ("field", "value", "text"),
    [
        ("{{R1}}", 0.1 + 0.2, "0.30000000000000004"),
        ("{{ r1 }}", 2.0, "2.0"),
        ("{{R1:12.5e}}", 47e3, " 4.70000e+04"),
        ("{{R1:8.3f}}", 123456.789, "123456.8"),
        ("{{R1:1.3f}}", 123456.789, "123456.789"),
        ("{{turns:03d}}|{{core:<20}}|", 1.0, "007|air                 |"),
        ('{{"{{"}}R1}} {{1, 2}} {{{R1}}}', 1.5, "{{R1}} {{1, 2}} {1.5}"),
    ],
)
def test_a_placeholder_is_filled(read, field, value, text):
    assert read(f"{field}\n{DECK}").templates[0].fill([value, 7, "air"]).split("\n")[0] == text


def test_a_number_that_would_shift_the_columns_is_refused(read):
    with pytest.raises(ValueError, match=r"deck.in, line 1: R1 = 1234567.0 does not fit into 6 characters"):
        read("{{R1:6.1f}}" + DECK).templates[0].fill([1234567.0, 7, "air"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_every_other_byte_is_kept(read, tmp_path, encoding):
    text = "25 °C\r\n{} {}\r{}"
    template = read(text.format("{{R1}}", "{{turns}}", "{{core}}").encode(encoding)).templates[0]
    template.write(tmp_path / "run", [1.5, 7, "air"])
    assert (tmp_path / "run/deck.in").read_bytes() == text.format(1.5, 7, "air").encode(encoding)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        (DECK + "{{turn}}", r"deck.in, line 4: the placeholder {{turn}} names no variable; did you mean 'turns'"),
        (DECK.replace("{{turns}}", "3"), r"problem.toml, line 7, variable 'turns': no template uses it"),
        (DECK + "{{R1} x", r"deck.in, line 4: .* is not closed"),
        (DECK + "{{R1:5d}}", r"deck.in, line 4: '5d' is no format for R1"),
        (DECK + "{{core:.2f}}", r"deck.in, line 4: '.2f' is no format for core"),
        (DECK + "{{R1.__class__}}", r"line 4: the placeholder .* names no variable"),
        ("R1 a b 47k", r"deck.in: it has no placeholder"),
    ],
)
def test_a_fault_in_a_template_has_its_file_and_line(read, deck, message):
    with pytest.raises(ValueError, match=message):
        read(deck)


def value_of(problem, text):
    goal = problem.goal
    return goal.outputs[0].read(Log("out.log", text), [each.name for each in goal.outputs]).values.tolist()


@pytest.mark.parametrize(
    ("entry", "text", "expected"),
    [
        ("", "power = 9\npeak power = 5\npower: 1.5D-3 W\nhorsepower = 7\n", 1.5e-3),
        ("", '{"gain": 2, "power": [1, 2]}', [1, 2]),
        (r"pattern = 'ripple \(dB\)\s+(\S+)'", "ripple (dB)  0.7\nripple (dB)  0.25\n", 0.25),
        (r"pattern = '^p (\S+)', all = true", "p 1\nup 5\np 2\n", [1, 2]),
        ("column = 2", TABLE, [1, 3, 7]),
        ('column = "Volts"', "volts\n9\nsecond run\n" + TABLE, [1, 3, 7]),
        ('column = "v"', "t;v\n0;1,5\n1;2,5\n", [1.5, 2.5]),
        ('column = "v"', "i v\n---\n0 4\n1 5\n\f\ni v\n---\n2 6\n", [4, 5, 6]),
    ],
)
def test_an_output_is_read(read, entry, text, expected):
    assert value_of(read(outputs=f"power = {{ {entry} }}"), text) == expected


@pytest.mark.parametrize(
    ("entry", "text", "message"),
    [
        ("", "powr = 3\n", "out.log has no line such as 'power = 1.5'; did you mean 'powr'"),
        (r"pattern = 'P=(\S+)'", "p=3", "nothing in out.log matches"),
        (r"pattern = 'P=(\S+)'", "\nP=*****", r"out.log, line 2, the pattern captures '\*+', which is not a number"),
        (r"pattern = 'P=(\S+)'", "P=1,5", "decimal comma"),
        ('column = "amps"', TABLE, "out.log, line 3, has no column 'amps'"),
        ("column = 2", TABLE.replace("3.0", "***"), r"out.log, line 4: '\*\*\*' is not a number"),
        ("column = 1", "a,b,c\n#DIV/0!,1,2\n3,4,5", "out.log, line 2: '#DIV/0!' is not a number"),
        ("column = 2", TABLE.replace("  7.0", ""), "out.log, line 5: the row has 1 cells"),
    ],
)
def test_an_output_that_cannot_be_read_says_where(read, entry, text, message):
    with pytest.raises(ValueError, match=message):
        value_of(read(outputs=f"power = {{ {entry} }}"), text)


def test_a_pattern_that_would_take_years_is_given_up(read, monkeypatch):
    monkeypatch.setattr(outputs, "PATTERN_SECONDS", 0.05)
    with pytest.raises(ValueError, match="the pattern took over"):
        value_of(read(outputs="power = { pattern = '^(a|aa)+$' }"), "a" * 80 + "b")


def test_a_column_is_interpolated_to_the_observations(read, tmp_path):
    (tmp_path / "data.csv").write_text("Time,Volts,sd\n0.5,1,0.5\n2,4,2\n")
    entry = 'v = { column = "volts", along = "time", observed = "data.csv", sigma = "sd" }'
    problem = read(outputs=entry, top='residuals = "v"')
    assert problem.goal.as_returned({"v": np.array(value_of(problem, TABLE))})["residuals"].tolist() == [2, 1.5]
    with pytest.raises(ValueError, match=r"goes from 0 to 1, but the observations from 0.5 to 2"):
        value_of(problem, TABLE.replace("2.0  7.0\n", ""))


@pytest.mark.parametrize(
    ("top", "entry", "message"),
    [
        ("", "gain = { lower = 1 }", "give either objective"),
        ('objective = "p"', "gain = { lowr = 1 }", "line 10, output 'gain'.*did you mean 'lower'"),
        ('objective = "p"', "gain = { pattern = '(' }", "line 10, output 'gain': pattern: missing"),
        ('objective = "p"', 'gain = { file = "../secret" }', "output 'gain': file"),
        ('objective = "p"', "gain = { observed = [1] }", "name it in residuals"),
        ('residuals = "v"', 'v = { observed = "none.csv" }', "there is no file 'none.csv'"),
        ('residuals = "v"', "v = { observed = [1, 2], sigma = 0 }", "sigma must be positive"),
        ('version = 1\nobjective = "p"', "", "version 1 has no key 'templates'; write version = 2"),
    ],
)
def test_a_fault_in_the_goal_is_named(read, top, entry, message):
    with pytest.raises(ValueError, match=message):
        read(outputs=entry, top=top)


SCRAPS = [
    *"{}:\"'=,;|#*.-+e \t\n\r\0\\%()[]<>^", "{{", "}}", "R1", "turns", "core", "power", "volts", "time", "nan", "inf",
    "1e999", "9" * 400, "0", "1.5", "12.5e", "999d", "°", "\ufeff", "\u2028", "٣", "\x1b[1m", "{" * 500, " " * 500,
]  # fmt: skip


def mutated(rng, text):
    pieces = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(len(pieces) + 1)
        pieces[at : at + rng.randint(0, 2)] = rng.choices(SCRAPS, k=rng.randint(0, 3))
    return "".join(pieces)


def test_any_template_gives_a_deck_or_a_message(read, tmp_path):
    rng, outcomes = random.Random(0), set()
    for _ in range(400):
        deck = mutated(rng, DECK + "{{R1:12.5e}} {{turns:3d}} {{core:>20}}").encode(rng.choice(["utf-8", "utf-16"]))
        deck = deck[: rng.randrange(len(deck))] + rng.randbytes(3) if rng.random() < 0.2 else deck
        try:
            read(deck).templates[0].write(tmp_path / "run", [rng.choice([1e-300, 1.5, 1e300]), 7, "air"])
            outcomes.add("written")
        except ValueError as error:
            assert type(error) is ValueError and "deck.in" in str(error), deck
            outcomes.add("refused")
    assert len(outcomes) == 2


@pytest.mark.parametrize(
    "entry", ["", r"pattern = 'power(.*)', all = true", "column = 2", 'column = 2, along = 1, observed = "data.txt"']
)
def test_any_log_gives_numbers_or_a_message(read, tmp_path, entry):
    (tmp_path / "data.txt").write_text("0.5 1\n1.5 2\n")
    problem, rng, outcomes = read(outputs=f"power = {{ {entry} }}", top='residuals = "power"'), random.Random(1), set()
    for _ in range(1500):
        text = mutated(rng, TABLE + "power 1.5\npower = 2.5\n"[: 10 if "pattern" in entry else None])
        try:
            outcomes.add(np.array(value_of(problem, text)).dtype.name)
        except ValueError as error:
            assert type(error) is ValueError and "out.log" in str(error), text
            outcomes.add("refused")
    assert outcomes == {"float64", "refused"}
