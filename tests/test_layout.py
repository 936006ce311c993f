"""The rules of docs/architecture.md that a program can check."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import dtrt_jax
from dtrt_jax.engines import ENGINES

SOURCE = Path(dtrt_jax.__file__).parent


def _module(path):
    return ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {_module(path): path for path in SOURCE.rglob("*.py")}


def imports(module):
    """The package's modules that this one needs in order to load."""
    path, found = MODULES[module], set()
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            found |= {f"{base}.{name.name}" for name in node.names} & MODULES.keys() or {base}
    return found


def test_there_is_no_import_cycle():
    order = list(graphlib.TopologicalSorter({m: imports(m) for m in MODULES}).static_order())
    assert order.index("dtrt_jax.model.rates") < order.index("dtrt_jax._api")


def test_the_model_needs_no_reader():
    needed = {name for m in MODULES if m.startswith("dtrt_jax.model") for name in imports(m)}
    outside = {name for name in needed if ".model." not in name}
    assert outside == {"dtrt_jax.networks.network", "dtrt_jax._ragged"}
    assert not any(map(imports, outside))


def test_the_sweep_names_no_engine():
    names = "|".join(ENGINES)
    for path in (SOURCE / "sweep").glob("*.py"):
        pattern = rf"[\"'`]({names})[\"'`]|engines(\.| import .*)\b({names})\b"
        assert not re.search(pattern, path.read_text("utf-8")), path
