"""Turn an experiment file, or a saved result, into a job."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..request.parameters import (
    FACTIONS,
    NETWORK,
    OTHER_NAMES,
    PARAMETERS,
    RESOURCES,
    RULE,
    SAMPLING,
    read_option,
)
from ..request.request import METHODS, Request
from ..request.values import DECIMAL_COMMA, SWITCH_WORDS, choice, switch
from ..results.files import is_netcdf
from ..results.integrity import alteration, stored_arguments
from ..support.atomic import file_path
from ..support.errors import ParameterError, suggestion
from ..support.text import read_text
from .flags import Output, Resources, paths_in
from .job import Job, check_outputs_early
from .outputs import load_input
from .toml_text import has_decimal_comma, parse

_SIMULATION_ONLY = (*SAMPLING, "precision", "by_agent", *RESOURCES)
_SECTIONS = {
    "model": (*PARAMETERS, *RULE, *NETWORK, *FACTIONS, "degrees"),
    "run": (
        *("method", "approximation", "record", "burn_in", "measures", "bins", "progress"),
        *_SIMULATION_ONLY,
    ),
    "output": ("data", "figure"),
}
_SECTION_OF = {key: section for section, keys in _SECTIONS.items() for key in keys}
_PATHS = ("network", "nodes", "checkpoint", "reuse", "data", "figure")
_OTHER_NAMES = OTHER_NAMES | {"out": "data", "plot": "figure"}


def read_job(path: Path, output: Output, resources: Resources, dry_run: bool = False) -> Job:
    """The file's job, with any flags that were given instead of its own settings."""
    result = load_input(path) if path.is_file() and is_netcdf(path) else None
    if result is None:
        text = read_text(path)
        document = parse(path, text.content)
    with _naming(path):
        if result is None:
            settings = _settings(document, path.parent, text.guessed)
        else:
            settings = stored_arguments(result)
        method = choice("method", settings.get("method", "simulate"), METHODS)
        settings |= {k: v for k, v in vars(resources).items() if v not in (None, False)}
        if method != "simulate" and (unused := [k for k in _SIMULATION_ONLY if k in settings]):
            warnings.warn(f"{path}: {method} does not use {', '.join(unused)}", stacklevel=2)
            settings = {key: value for key, value in settings.items() if key not in unused}
        read_option("batch_size", settings)
        read_option("devices", {"devices": str(settings.get("devices", 1))})
        progress = switch("progress", settings["progress"]) if "progress" in settings else None
    checkpoint = resources.checkpoint if resources.no_checkpoint else settings.get("checkpoint")
    out = output.out or settings.get("data")
    plot = output.plot or settings.get("figure")
    progress = progress if output.progress is None else output.progress
    output = replace(output, out=out, plot=plot, progress=progress)
    resources = Resources(
        batch_size=settings.get("batch_size"),
        devices=settings.get("devices"),
        checkpoint=checkpoint or None,
        reuse=list(paths_in(settings.get("reuse"))) or None,
        no_checkpoint=resources.no_checkpoint or checkpoint is False,
    )
    inputs = paths_in([path, *map(settings.get, ("network", "nodes", "factions"))])
    check_outputs_early(output, resources, inputs, dry_run)
    with _naming(path):
        request = Request.build(method, settings)
    if result is not None and (change := alteration(result, request)):
        advice = "running its whole original request"
        warnings.warn(f"{path}: was sliced or edited ({change}); {advice}", stacklevel=2)
    return Job(request, output, resources, inputs)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A context whose errors name the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _name(key: str) -> str:
    return re.sub(r"[-\s]", "_", key.strip().lower())


def _settings(document: dict[str, Any], folder: Path, guessed: bool) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for heading, table in document.items():
        section = _name(heading)
        if section in _SECTION_OF:
            raise ValueError(f"{heading} belongs under [{_SECTION_OF[section]}]")
        if section not in _SECTIONS or not isinstance(table, dict):
            raise ValueError(f"[{heading}] is not a section; {suggestion(section, _SECTIONS)}")
        for key, value in table.items():
            name = _name(key)
            if name in _SECTION_OF and _SECTION_OF[name] != section:
                raise ValueError(f"{key} belongs under [{_SECTION_OF[name]}], not [{heading}]")
            if name not in _SECTION_OF:
                fix = suggestion(_OTHER_NAMES.get(name, name), _SECTIONS[section])
                raise ValueError(f"{key} is not a key of [{heading}]; {fix}")
            if name in settings:
                raise ValueError(f"{key} is given twice; keep one")
            is_family = name == "network" and "network_params" in map(_name, table)
            if name in _PATHS and not is_family:
                value = _path(name, value, folder, guessed)
            elif name == "factions" and isinstance(value, str):  # A table, or an attribute.
                file = folder / Path(value.strip().replace("\\", "/")).expanduser()
                value = file if file.is_file() else value
            elif name not in ("k_dist", "degrees", "placement"):
                _refuse_decimal_commas(name, value)
            settings[name] = value
    return {key: value for key, value in settings.items() if value is not None}


def _refuse_decimal_commas(name: str, value: object) -> None:
    for key, item in value.items() if isinstance(value, dict) else ():
        _refuse_decimal_commas(key, item)
    for item in value if isinstance(value, list) else [value]:
        text = item if isinstance(item, str) and "(" not in item else ""  # Not a distribution.
        is_pair = re.fullmatch(r"\s*\d+,\d+\s*", text)
        if is_pair or has_decimal_comma(text) or ("," in text and ":" in text):
            raise ParameterError(name, item, DECIMAL_COMMA)


def _path(name: str, value: object, folder: Path, guessed: bool) -> object:
    if name == "network" and isinstance(value, dict):
        return {label: _path(name, item, folder, guessed) for label, item in value.items()}
    if name in ("network", "reuse") and isinstance(value, list):
        return [_path(name, item, folder, guessed) for item in value]
    if name == "checkpoint" and str(value).strip().lower() in SWITCH_WORDS:
        return None if switch(name, value) else False
    if not isinstance(value, str) or not value.strip():
        raise ParameterError(name, value, "must be a path, in quotes")
    if re.search(r"[\x00-\x1f]", value):
        raise ParameterError(name, value, "a backslash made this a control character; write /")
    if guessed and not value.isascii():
        message = f"the file is not UTF-8, so {name} was read as {value!r} (Windows-1252)"
        warnings.warn(message, stacklevel=2)
    text = value.strip().replace("\\", "/")
    return folder / (Path(text).expanduser() if name == "checkpoint" else file_path(text))
