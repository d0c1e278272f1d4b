"""What a problem file gives each evaluation: copies, filled templates, and the command."""

from pathlib import Path
from typing import Any

from rtrdfo.external.command import POINT_FILE, Command
from rtrdfo.external.process import STDERR_FILE, STDOUT_FILE
from rtrdfo.external.section import Section
from rtrdfo.external.template import Template
from rtrdfo.external.variables import Variables

_OURS = (POINT_FILE, STDOUT_FILE, STDERR_FILE)


def read_copies(top: Section, here: Path) -> list[Path]:
    paths = [here / name for name in _strings(top, "copy", top.get("copy", list, "a list of paths", []))]
    taken = set(_OURS)
    for path in paths:
        if not path.exists():
            top.refuse(f"copy: there is no file or folder {path}")
        if path.name in taken:
            top.refuse(f"copy: an evaluation's directory already has a {path.name}, so it cannot take {path}")
        taken.add(path.name)
    return paths


def read_templates(top: Section, here: Path, copy: list[Path], variables: Variables) -> list[Template]:
    given = top.get(
        "templates", list | dict | str, 'a list of paths, or a table such as { "deck.tpl" = "deck.in" }', []
    )
    given = [given] if isinstance(given, str) else given
    section, taken, templates = Section(f"{top.at('templates')}, templates", {}), set(_OURS), []
    for name in _strings(top, "templates", list(given)):
        if "\0" in name or not (source := here / name).is_file():
            section.refuse(f"there is no file {name!r:.200} in {here}")
        # One that lies in a copied folder is filled in where it lies.
        folder = next((each for each in copy if source.is_relative_to(each)), source)
        target = given[name] if isinstance(given, dict) else str(source.relative_to(folder.parent))
        target = section.inner_path(name, _strings(top, "templates", [target])[0])
        if target in taken:
            section.refuse(f"an evaluation's directory already has a {target}, so it cannot take {name}")
        taken.add(target)
        templates.append(Template(source, target, variables))
    return templates


def read_command(
    top: Section, here: Path, copy: list[Path], templates: list[Template], variables: Variables
) -> Command:
    words = top.get("command", list | str, 'a list such as ["./simulate", "{file}"]')
    words = words if isinstance(words, str) else _strings(top, "command", words)
    filled = {each.source: each.target for each in templates}
    try:
        command = Command(words, variables.names, here, [path.name for path in copy], filled)
    except ValueError as error:
        top.refuse(f"command: {error}")
    used = command.variables | {field.variable for each in templates for field in each.fields}
    for i in [i for i in range(len(variables.names)) if templates and i not in used][:1]:
        raise ValueError(
            f"{variables.places[i]}: no template uses it, and nor does the command; "
            f"write {{{{{variables.names[i]}}}}} in {templates[0].source.name}, or delete the variable"
        )
    return command


def _strings(top: Section, key: str, items: list[Any]) -> list[str]:
    for item in items:
        if not isinstance(item, str):
            top.refuse(f"{key}: put quotes around {item!r:.60}")
    return items
