"""The reader of experiment files, which turns one, or a saved result, into a job.

A file is TOML as people type it. What can mean only one thing is mended, and the usual slips are
explained. Its keys are those of the table of parameters.
"""

import re
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..request.parameters import (
    METHODS,
    MODEL_OPTIONS,
    OPTIONS,
    OTHER_NAMES,
    PARAMETERS,
    RESOURCES,
    RUN_OPTIONS,
    SIMULATION_OPTIONS,
    read_option,
)
from ..request.request import Request
from ..request.values import DECIMAL_COMMA, SWITCH_WORDS, choice, switch
from ..results.files import is_netcdf
from ..results.integrity import alteration, stored_arguments
from ..support.atomic import file_path
from ..support.errors import ParameterError, suggestion
from ..support.text import read_text
from .files import load_input, paths_in
from .flags import Output, Resources
from .job import Job, check_outputs_early

_SIMULATION_ONLY = (*SIMULATION_OPTIONS, *RESOURCES)
SECTIONS = {
    "model": (*PARAMETERS, *MODEL_OPTIONS),
    "run": ("method", *RUN_OPTIONS, *_SIMULATION_ONLY),
    "output": ("data", "figure"),
}
_SECTION_OF = {key: section for section, keys in SECTIONS.items() for key in keys}
_OTHER_NAMES = OTHER_NAMES | {"out": "data", "plot": "figure"}
_PATH_OPTIONS = [
    name
    for name, option in OPTIONS.items()
    if option.flag and option.flag.value_type in (Path, list[Path])
]
_PATH_KEYS = (*_PATH_OPTIONS, "network", "data", "figure")  # They are relative to the file.
_KEYS_WITH_TIGHT_COMMAS = ("k_dist", "degrees", "placement")  # As in "2:0.5,8:0.5", or "1,5".
# For a line that is no TOML: the sign of each usual slip, and its fix. The first to match is told.
_HINTS = (
    (r"[“”„‘’]", 'use straight quotes: "'),
    (r'"[^"]*\\', "write a path with / or in single quotes: 'C:\\data\\k100.nc'"),
    (r"\d,\d", DECIMAL_COMMA),
    (r"=\s*[^\"'\[\s]*\d[:/]\d", 'put a range or a fraction in quotes: "0:2.5:101"'),
    (r"(?<![\d\w])\.\d|\d\.(?!\d)", "write a digit on each side of the point: 0.5"),
    (r"=\s*[^\W\d]", 'put text in quotes: "text"'),
    (r"=\s*[^\[]*\d\s*[,;]", "put a list in brackets, with commas: [0.1, 0.2]"),
    (r"^[^=\[]*$", "write key = value, or start a comment with #"),
)
_QUOTED_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)""")


def read_job(path: Path, output: Output, resources: Resources, dry_run: bool = False) -> Job:
    """The job of an experiment file or a result. Flags that were given replace its settings."""
    result = None
    if path.is_file() and is_netcdf(path):
        result = load_input(path)
        with _errors_naming(path):
            settings = stored_arguments(result)
    else:
        text = read_text(path)
        document = _parse_toml(path, text.content)
        with _errors_naming(path):
            settings = _read_settings(document, path.parent, text.guessed)

    for name, value in vars(resources).items():
        if value not in (None, False):
            settings[name] = value
    with _errors_naming(path):
        method = choice("method", settings.get("method", "simulate"), METHODS)
        unused = [name for name in _SIMULATION_ONLY if name in settings]
        if method != "simulate" and unused:
            warnings.warn(f"{path}: {method} does not use {', '.join(unused)}", stacklevel=2)
            settings = {name: value for name, value in settings.items() if name not in unused}
        resources = _resources_of(settings, resources)
        output = _output_of(settings, output)

    inputs = paths_in([path, *map(settings.get, ("network", "nodes", "factions"))])
    check_outputs_early(output, resources, inputs, dry_run)
    with _errors_naming(path):
        request = Request.build(method, settings)
    if result is not None and (change := alteration(result, request)):
        advice = "running its whole original request"
        warnings.warn(f"{path}: was sliced or edited ({change}); {advice}", stacklevel=2)
    return Job(request, output, resources, inputs)


def _resources_of(settings: dict[str, Any], flags: Resources) -> Resources:
    """The resources in the settings, into which those of the flags have been merged."""
    read_option("batch_size", settings)
    read_option("devices", {"devices": str(settings.get("devices", 1))})  # As text: no list.
    values = {name: settings.get(name) for name in RESOURCES}
    checkpoint = flags.checkpoint if flags.no_checkpoint else settings.get("checkpoint")
    values["checkpoint"] = checkpoint or None
    values["reuse"] = list(paths_in(settings.get("reuse"))) or None
    return Resources(**values, no_checkpoint=flags.no_checkpoint or checkpoint is False)


def _output_of(settings: dict[str, Any], flags: Output) -> Output:
    """The outputs of the flags, or else of the settings."""
    progress = switch("progress", settings["progress"]) if "progress" in settings else None
    return replace(
        flags,
        out=flags.out or settings.get("data"),
        plot=flags.plot or settings.get("figure"),
        progress=progress if flags.progress is None else flags.progress,
    )


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """A context whose errors name the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


# From text to a document.


def _mended(content: str) -> str:
    """Mend, outside quotes, what can only mean one thing: True, and odd spaces."""
    pieces = _QUOTED_OR_COMMENT.split(content)
    for i in range(0, len(pieces), 2):  # The odd pieces are the quotes and comments.
        spaced = re.sub(r"[^\S\n]", " ", pieces[i])
        pieces[i] = re.sub(r"(?i)\b(true|false)\b", lambda word: word[0].lower(), spaced)
    return "".join(pieces)


def _has_decimal_comma(text: str) -> bool:
    """Whether the text has tight commas beside looser separators, as in 0,1; 0,2."""
    return bool(re.search(r"(?<![\d.])\d+,\d+(?![\d.])", text) and re.search(r"\d, +\d|;", text))


def _parse_toml(path: Path, content: str) -> dict[str, Any]:
    """The file's document. An error quotes the line, and says how to mend it."""
    content = _mended(content)
    bare = _QUOTED_OR_COMMENT.sub("", content)
    for match in re.finditer(r"[\w-]* *= *(?P<list>\[[^\]]*\])", bare):
        if _has_decimal_comma(match["list"]):
            raise ValueError(f"{path}: {' '.join(match[0].split())}: {DECIMAL_COMMA}")
    try:
        return tomllib.loads(content)
    except tomllib.TOMLDecodeError as error:
        lines = content.rstrip().split("\n")
        at_line = re.search(r"at line (\d+)", str(error))
        number = min(int(at_line[1]), len(lines)) if at_line else len(lines)
        line = re.sub(r"\s#.*", "", lines[number - 1]).strip()
        problem = str(error).split(" (at ")[0]
        if "overwrite" in problem or "twice" in problem:
            problem = "is given twice; keep one"
        else:
            problem = next((hint for sign, hint in _HINTS if re.search(sign, line)), problem)
        raise ValueError(f"{path}, line {number}: {line[:80]}: {problem}") from None


# From a document to settings.


def _spelt_as_name(key: str) -> str:
    """A key or a heading as the table spells it: "N-Agents" is n_agents."""
    return re.sub(r"[-\s]", "_", key.strip().lower())


def _read_settings(document: dict[str, Any], folder: Path, is_guessed: bool) -> dict[str, Any]:
    """The keys of all sections in one dict. `is_guessed`: the file's encoding is a guess."""
    settings: dict[str, Any] = {}
    for heading, table in document.items():
        section = _spelt_as_name(heading)
        if section in _SECTION_OF:
            raise ValueError(f"{heading} belongs under [{_SECTION_OF[section]}]")
        if section not in SECTIONS or not isinstance(table, dict):
            raise ValueError(f"[{heading}] is not a section; {suggestion(section, SECTIONS)}")
        for key, value in table.items():
            name = _spelt_as_name(key)
            if name not in _SECTION_OF:
                fix = suggestion(_OTHER_NAMES.get(name, name), SECTIONS[section])
                raise ValueError(f"{key} is not a key of [{heading}]; {fix}")
            if _SECTION_OF[name] != section:
                raise ValueError(f"{key} belongs under [{_SECTION_OF[name]}], not [{heading}]")
            if name in settings:
                raise ValueError(f"{key} is given twice; keep one")
            is_family = name == "network" and "network_params" in map(_spelt_as_name, table)
            if name in _PATH_KEYS and not is_family:
                value = _read_path(name, value, folder, is_guessed)
            elif name == "factions" and isinstance(value, str):  # A table, or an attribute.
                file = folder / Path(value.strip().replace("\\", "/")).expanduser()
                value = file if file.is_file() else value
            elif name not in _KEYS_WITH_TIGHT_COMMAS:
                _refuse_decimal_commas(name, value)
            settings[name] = value
    return {name: value for name, value in settings.items() if value is not None}


def _refuse_decimal_commas(name: str, value: object) -> None:
    """Refuse text such as "0,5" or "0:2,5:3", in a value, a list, or a table of them."""
    if isinstance(value, dict):
        for key, item in value.items():
            _refuse_decimal_commas(key, item)
    items = value if isinstance(value, list) else [value]
    for text in items:
        if not isinstance(text, str) or "(" in text:  # A distribution has commas of its own.
            continue
        is_pair = re.fullmatch(r"\s*\d+,\d+\s*", text)
        if is_pair or _has_decimal_comma(text) or ("," in text and ":" in text):
            raise ParameterError(name, text, DECIMAL_COMMA)


def _read_path(name: str, value: object, folder: Path, is_guessed: bool) -> object:
    """A key's path or paths, from the file's folder. A checkpoint that is turned off is False."""
    if name == "network" and isinstance(value, dict):
        return {label: _read_path(name, item, folder, is_guessed) for label, item in value.items()}
    if name in ("network", "reuse") and isinstance(value, list):
        return [_read_path(name, item, folder, is_guessed) for item in value]
    if name == "checkpoint" and str(value).strip().lower() in SWITCH_WORDS:
        return None if switch(name, value) else False
    if not isinstance(value, str) or not value.strip():
        raise ParameterError(name, value, "must be a path, in quotes")
    if re.search(r"[\x00-\x1f]", value):
        raise ParameterError(name, value, "a backslash made this a control character; write /")
    if is_guessed and not value.isascii():
        message = f"the file is not UTF-8, so {name} was read as {value!r} (Windows-1252)"
        warnings.warn(message, stacklevel=2)
    text = value.strip().replace("\\", "/")
    return folder / (Path(text).expanduser() if name == "checkpoint" else file_path(text))
