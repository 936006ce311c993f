"""All that a user's program can name, one line each."""

import inspect
import re

import dtrt_jax as dtrt
from dtrt_jax import cli, plotting


def _functions(module):
    for name in module.__all__:
        yield f"{module.__name__}.{name}"
        function = getattr(module, name)
        if inspect.isfunction(function):
            for place, parameter in enumerate(inspect.signature(function).parameters.values()):
                how = "by name" if parameter.kind == parameter.KEYWORD_ONLY else f"at {place}"
                default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
                yield f"{module.__name__}.{name}({parameter.name}{default}) {how}"


def _flags():
    from dtrt_jax.cli.commands import app

    for command in (name for name in app if not re.match("-|help-", name)):
        yield f"dtrt {command}"
        for argument in app[command].assemble_argument_collection():
            yield from (f"dtrt {command} {name}" for name in argument.names if name != "*")


def _experiment_keys():
    from dtrt_jax.cli.experiment import SECTIONS

    return (f"[{section}] {key}" for section, keys in SECTIONS.items() for key in keys)


def public_surface():
    records = (dtrt.thresholds(k=3, a=0), dtrt.fixed_points(k=3, a=0)[0])
    return [
        *_functions(dtrt),
        *_functions(plotting),
        *(f"Phase.{phase.name} = {phase.value}" for phase in dtrt.Phase),
        *(f"{type(r).__name__}[{i}] = {name}" for r in records for i, name in enumerate(r._fields)),
        f"{cli.main.__module__}:main",
        *_flags(),
        *_experiment_keys(),
    ]
