"""Read launches and the cost of one scan step off XLA's optimised program text."""

import math
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")
_FREE = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant", "opt-barrier"}


class Cost(NamedTuple):
    """What one step of the scan costs."""

    launches: float  # Kernels and device copies.
    bytes_moved: float
    in_loop: int  # Launches in the whole unrolled loop, which makes several steps.


class Instruction(NamedTuple):
    """One line of the text, such as `%sum = s32[8] fusion(%a, %b), calls=%inner`."""

    name: str
    shape: str
    operation: str
    operands: str
    attributes: str


def _arrays(shape: str) -> list[tuple[int, int]]:
    """The elements of every array in a shape, and the bytes of each: "s32[8,2]" has (16, 4)."""
    return [
        (math.prod(map(int, filter(None, dims.split(",")))), int(bits or 8) // 8)
        for bits, dims in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    ]


def _bytes(shape: str) -> int:
    return sum(elements * size for elements, size in _arrays(shape))


def _computations(module: str) -> dict[str, list[Instruction]]:
    found = re.findall(r"^(?:ENTRY )?(%\S+) .*\{\n((?:.+\n)*?)\}", module, re.MULTILINE)
    return {name: [Instruction(*x) for x in _INSTRUCTION.findall(body)] for name, body in found}


def launches(module: str) -> int:
    """Kernels and device copies, with each loop's counted once."""
    computations = _computations(module)

    def inside(name: str) -> int:
        total = 0
        for instruction in computations[name]:
            if instruction.operation in ("while", "call", "conditional"):
                attributes, _, _ = instruction.attributes.partition("metadata=")
                called = re.findall(r"%[\w.-]+", attributes)
                total += sum(inside(other) for other in called if other in computations)
            elif instruction.operation not in _FREE:
                total += 1
        return total

    return inside(re.findall(r"^ENTRY (%\S+)", module, re.MULTILINE)[0])


def step_cost(module: str, width: int, scan_length: int) -> Cost:
    """The launches of one step of so many lanes, and the bytes that they read and write.

    Every array that a kernel writes counts in full, but for a scatter, which works in place. Of
    what it reads, per-run arrays count in full, and tables and populations by the elements that it
    gathers. Cache lines are ignored.
    """
    computations = _computations(module)
    loops = re.findall(r" while\(.*known_trip_count.*", module)
    # The scan is the innermost counted loop outside the deadlock test.
    names = {loop: re.findall(r'op_name="(.*?)"', loop)[0] for loop in loops}
    loop = max((loop for loop in loops if "cond" not in names[loop]), key=lambda x: len(names[x]))
    steps = scan_length / int(re.findall(r'known_trip_count":\{"n":"(\d+)', loop)[0])
    body = computations[re.findall(r"body=(%[\w.-]+)", loop)[0]]
    shapes = {instruction.name: instruction.shape for instruction in body}
    kernels = [instruction for instruction in body if instruction.operation not in _FREE]
    moved = 0
    for kernel in kernels:
        fused = []
        for name in re.findall(r"calls=(%[\w.-]+)", kernel.attributes):
            fused += computations[name]
        if any(instruction.operation == "scatter" for instruction in fused):
            _, element_size = _arrays(kernel.shape)[0]
            moved += 2 * width * element_size
        else:
            moved += _bytes(kernel.shape)
        moved += sum(_bytes(x.shape) for x in fused if x.operation == "gather")
        for operand in re.findall(r"%[\w.-]+", kernel.operands):
            moved += sum(n * size for n, size in _arrays(shapes[operand]) if n <= width)
    return Cost(len(kernels) / steps, moved / steps, len(kernels))
