"""Readers that turn what users type (floats, text, arrays, ranges) into exact values."""

import math
import numbers
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from decimal import Decimal, localcontext
from fractions import Fraction
from typing import Any

from ..model.rationals import FLOAT32_TOLERANCE, FLOAT64_TOLERANCE, simplest_fraction
from ..support.errors import ParameterError, suggestion
from ..support.text import composed

# It takes a parameter's name and what was typed, and gives the exact value or raises.
Cleaner = Callable[[str, object], Any]
AxisReader = Callable[[str, object], "Axis"]

SWITCH_WORDS = dict.fromkeys(("true", "yes", "on", "1"), True)
SWITCH_WORDS |= dict.fromkeys(("false", "no", "off", "0"), False)
DECIMAL_COMMA = (
    "a comma between digits is ambiguous: write a decimal with a point (0.5), a thousand with "
    "nothing (1000), and a list as [0, 5]"
)


def _as_array(value: object) -> Any:
    import numpy as np  # Only now: `dtrt --help` loads this module, and must not wait.

    return np.asarray(value)


def _scalar(value: Any) -> Any:
    """Unwrap a 0-d array of any library, keeping its precision."""
    if not isinstance(value, str) and getattr(value, "ndim", None) == 0:
        return _as_array(value)[()]
    return value


def _number_from_text(text: str) -> float | Fraction:
    text = text.strip().replace("−", "-")
    if "/" in text:
        top, bottom = text.split("/")
        return exact("", top) / exact("", bottom)
    return Fraction(int(text)) if text.lstrip("+-").isdigit() else float(text)


def exact(name: str, value: object) -> Fraction:
    """The rational number that a value stands for: 0.1 is 1/10, in float32 too."""
    if type(value) is Fraction and abs(value.numerator) < 2**64:  # A range makes thousands.
        return value
    number = _scalar(value)
    try:
        if isinstance(number, str):
            number = _number_from_text(number)
        if isinstance(number, bool) or not isinstance(number, numbers.Real | Decimal):
            raise ValueError
        finite = math.isfinite(number)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ParameterError(name, value, "must be a number, such as 0.25 or 1/3") from None
    if not finite:
        raise ParameterError(name, value, "must be a finite number")
    if isinstance(number, numbers.Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    is_float32 = getattr(number, "itemsize", 8) <= 4
    return simplest_fraction(float(number), FLOAT32_TOLERANCE if is_float32 else FLOAT64_TOLERANCE)


def whole(name: str, value: object, least: int, most: int) -> int:
    """The value as an integer, which must lie from `least` to `most`."""
    number = exact(name, value)
    if number.denominator != 1 or not least <= number <= most:
        raise ParameterError(name, value, f"must be a whole number from {least} to {most:,}")
    return int(number)


def _bounded(allowed: str, holds: Callable[[Fraction], bool]) -> Callable[[str, object], Fraction]:
    """A reader of exact numbers for which `holds` is true. `allowed` says so in words."""

    def clean(name: str, value: object) -> Fraction:
        number = exact(name, value)
        if not holds(number):
            raise ParameterError(name, value, f"must be {allowed}")
        return number

    return clean


share = _bounded("between 0 and 1", lambda x: 0 <= x.numerator <= x.denominator)
positive = _bounded("greater than 0", lambda x: x.numerator > 0)
non_negative = _bounded("0 or more", lambda x: x.numerator >= 0)


def switch(name: str, value: object) -> bool:
    """The value as a bool, from any of `SWITCH_WORDS`."""
    word = str(_scalar(value)).strip().lower()
    if word not in SWITCH_WORDS:
        raise ParameterError(name, value, "must be true or false")
    return SWITCH_WORDS[word]


def choice(name: str, value: object, known: Sequence[str]) -> str:
    """The one of `known` that the value spells, in any case and with _ or a space for -."""
    word = str(value).strip().lower().replace("_", "-").replace(" ", "-")
    by_word = {option.replace("_", "-"): option for option in known}
    if word not in by_word:
        raise ParameterError(name, value, f"not known; {suggestion(word, known)}")
    return by_word[word]


@dataclass(frozen=True)
class Axis:
    """The values given for one parameter, counted before any of them is made."""

    length: int
    is_sequence: bool  # Then it is a dimension of the result, even with one value.
    items: Iterable[object]  # As they were typed. Those of a range can be gone through only once.
    is_log: bool = False
    comma_pair: str = ""  # The text, if it is as "0,3", which may be one number with a comma.

    @property
    def is_listed(self) -> bool:
        """Whether it came value by value, and not as a range."""
        return self.is_sequence and isinstance(self.items, Sized)

    def cleaned(self, name: str, clean: Cleaner, is_whole: bool = False) -> tuple[Any, ...]:
        """The exact values, with repeats dropped and order kept."""
        pair = self.comma_pair
        if pair and clean is not switch and (not is_whole or pair.startswith("0,")):
            meant = pair.replace(",", ".")
            both = pair.replace(",", " and ")
            advice = f"If {meant} was meant, write it with a point; if not, write [{pair}]"
            warnings.warn(f"{name}={pair} is read as two values, {both}. {advice}", stacklevel=2)
        items: Iterable[Any] = self.items
        if is_whole and self.is_log:
            items = map(round, items)
        distinct = {}
        for item in items:
            value = clean(name, item)
            # Hashing a fraction takes a modular inverse, and hashing its two integers does not.
            distinct[value.as_integer_ratio() if type(value) is Fraction else value] = value
        return tuple(distinct.values())

    @classmethod
    def single(cls, value: object) -> "Axis":
        return cls(1, False, [value])

    @classmethod
    def read(cls, name: str, value: Any) -> "Axis":
        """The axis from a scalar, a 1-D sequence, or text: `0.3`, `0.1,0.2`, `start:stop:count`."""
        if isinstance(value, str) and ":" in value:
            is_log = value.strip().lower().startswith("log")
            return cls._from_log_range(name, value) if is_log else cls._from_range(name, value)
        if isinstance(value, str) and "," in value:
            if re.search(r"\d,0\d", value):
                raise ParameterError(name, value, DECIMAL_COMMA)
            items = value.strip().strip("[]").split(",")
            if re.fullmatch(r"-?\d+,\d{1,2}", value.strip()) and not value.endswith("0"):
                return cls(len(items), True, items, comma_pair=value.strip())
            return cls(len(items), True, items)
        if isinstance(value, str | bytes | Mapping) or not isinstance(_scalar(value), Iterable):
            return cls.single(value)
        if hasattr(value, "__array__"):
            value = _as_array(value)
            if value.ndim != 1:
                raise ValueError(f"{name} has shape {value.shape}: give a scalar or a 1-D sequence")
        if not isinstance(value, Sized) or isinstance(value, set | frozenset):
            raise ParameterError(name, value, "give a scalar or a 1-D sequence, such as a list")
        if isinstance(value, range) and value[sys.maxsize - 1 :]:  # `len` would overflow.
            raise ParameterError(name, value, "is too long for an axis")
        if len(value) == 0:
            raise ParameterError(name, [], "is empty; an axis needs at least one value")
        return cls(len(value), True, value)  # type: ignore[arg-type]

    @classmethod
    def _from_range(cls, name: str, text: str) -> "Axis":
        try:
            first, last, size = (exact(name, number) for number in text.split(":"))
            count = int(size)
            if size != count or count < (1 if first == last else 2):
                raise ValueError
        except ValueError:
            problem = (
                "a range is start:stop:count, such as 0:2.5:101, with a whole count of at least 2 "
                "(both ends are included)"
            )
            raise ParameterError(name, text, problem) from None
        step = (last - first) / max(count - 1, 1)
        # Over one denominator, since adding fractions is slow.
        denominator = first.denominator * step.denominator
        start = int(first * denominator)
        rise = int(step * denominator)
        return cls(count, True, (Fraction(start + rise * i, denominator) for i in range(count)))

    @classmethod
    def _from_log_range(cls, name: str, text: str) -> "Axis":
        try:
            word, plain_range = text.split(":", 1)
            first, last, _ = (exact(name, number) for number in plain_range.split(":"))
            count = cls._from_range(name, plain_range).length
            if word.strip().lower() != "log" or min(first, last) <= 0:
                raise ValueError
        except ValueError:
            problem = "a log axis is log:start:stop:count, such as log:1:1e4:9, with ends above 0"
            raise ParameterError(name, text, problem) from None

        def value(index: int) -> Fraction | float:
            if index in (0, count - 1):
                return last if index else first
            with localcontext(prec=40):  # So that every machine and grid gets the same float.
                start, stop = (Decimal(x.numerator) / x.denominator for x in (first, last))
                return float(start * (stop / start) ** (Decimal(index) / (count - 1)))

        return cls(count, True, map(value, range(count)), is_log=True)


def named_items(option: str, given: Any, syntax: str = "NAME=VALUE") -> dict[str, Any]:
    """The entries of a dict, or of flags that each give NAME=VALUE. Errors show `syntax`."""
    if given is None or isinstance(given, Mapping):
        items = [(str(name), value) for name, value in (given or {}).items()]
    else:
        texts = [given] if isinstance(given, str) else given
        is_list = isinstance(texts, list | tuple)
        if not is_list or not all(isinstance(text, str) and "=" in text for text in texts):
            raise ParameterError(option, given, f"give a dict, or {syntax} for each")
        items = []
        for text in texts:
            name, _, value = text.partition("=")
            items.append((name.strip(), value))
    if len(dict(items)) < len(items):
        raise ParameterError(option, given, "names one of them twice")
    return dict(items)


def nested_items(
    option: str, given: Any, owner: str, known: Collection[str]
) -> dict[str, dict[str, Any]]:
    """{owner: {name: value}}, from such a dict or from flags that each give OWNER.NAME=VALUE.

    `owner` is "faction" or "period". The `known` names may be in any case, and with - for _.
    """
    syntax = f"{owner.upper()}.NAME=VALUE"
    by_owner: dict[str, dict[str, Any]] = {}
    for key, item in named_items(option, given, syntax).items():
        if isinstance(given, Mapping):
            whose, values = key, item
        else:
            whose, _, name = key.rpartition(".")
            values = {name: item} if whose else None
        if not isinstance(values, Mapping):
            problem = f"give {{{owner}: {{name: value}}}}, or as a flag {syntax}"
            raise ParameterError(option, given, problem)
        found = by_owner.setdefault(composed(whose.strip()), {})
        for name, value in values.items():
            spelt = str(name).strip().lower().replace("-", "_")
            name = spelt if spelt in known else str(name).strip()
            if name in found:
                raise ParameterError(option, f"{whose}.{name}", "is given twice")
            if value is not None:
                found[name] = value
    return by_owner


def rounded(name: str, value: object, digits: int) -> int | float:
    """A number of so many digits, which reads back from its text as itself. An int if whole."""
    number = float(value) if isinstance(value, float) else float(exact(name, value))
    if isinstance(value, str) and "/" not in value:
        number = float(_number_from_text(value))  # `exact` would move it, anew at each reading.
    exact(name, number)  # It raises unless the number is finite.
    number = float(f"{number:.{digits}g}")
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
