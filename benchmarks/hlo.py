"""Read launches and the cost of one scan step off XLA's optimised program text."""

import math
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")
_FREE = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant", "opt-barrier"}


class Cost(NamedTuple):
    launches: float  # Kernels and device copies.
    bytes_moved: float
    in_loop: int  # Launches in the unrolled loop.


def _arrays(shape: str) -> list[tuple[int, int]]:
    """Elements, and bytes for each, of every array in a shape."""
    return [
        (math.prod(map(int, filter(None, dims.split(",")))), int(bits or 8) // 8)
        for bits, dims in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    ]


def _bytes(shape: str) -> int:
    return sum(elements * size for elements, size in _arrays(shape))


def _computations(module: str) -> dict[str, list[tuple[str, ...]]]:
    found = re.findall(r"^(?:ENTRY )?(%\S+) .*\{\n((?:.+\n)*?)\}", module, re.MULTILINE)
    return {name: _INSTRUCTION.findall(body) for name, body in found}


def launches(module: str) -> int:
    """Kernels and device copies, with each loop's counted once."""
    computations = _computations(module)

    def inside(name: str) -> int:
        total = 0
        for _, _, operation, _, rest in computations[name]:
            if operation in ("while", "call", "conditional"):
                called = re.findall(r"%[\w.-]+", rest.partition("metadata=")[0])
                total += sum(inside(other) for other in called if other in computations)
            else:
                total += operation not in _FREE
        return total

    return inside(re.findall(r"^ENTRY (%\S+)", module, re.MULTILINE)[0])


def step_cost(module: str, width: int, scan_length: int) -> Cost:
    """Every array that a kernel writes counts in full, but for a scatter, which works in place.

    Of what it reads, per-run arrays count in full, and tables and populations by the elements
    that it gathers. Cache lines are ignored.
    """
    computations = _computations(module)
    loops = re.findall(r" while\(.*known_trip_count.*", module)
    # The scan is the innermost counted loop outside the deadlock test.
    names = {loop: re.findall(r'op_name="(.*?)"', loop)[0] for loop in loops}
    loop = max((loop for loop in loops if "cond" not in names[loop]), key=lambda x: len(names[x]))
    steps = scan_length / int(re.findall(r'known_trip_count":\{"n":"(\d+)', loop)[0])
    body = computations[re.findall(r"body=(%[\w.-]+)", loop)[0]]
    shapes = {name: shape for name, shape, *_ in body}
    kernels = moved = 0
    for _, shape, operation, operands, rest in body:
        if operation in _FREE:
            continue
        kernels += 1
        inside = [i for name in re.findall(r"calls=(%[\w.-]+)", rest) for i in computations[name]]
        if any(kind == "scatter" for _, _, kind, *_ in inside):
            moved += 2 * width * _arrays(shape)[0][1]
        else:
            moved += _bytes(shape)
        moved += sum(_bytes(gathered) for _, gathered, kind, *_ in inside if kind == "gather")
        for operand in re.findall(r"%[\w.-]+", operands):
            moved += sum(n * size for n, size in _arrays(shapes[operand]) if n <= width)
    return Cost(kernels / steps, moved / steps, kernels)
