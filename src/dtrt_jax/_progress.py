"""The progress bar, on standard error."""

import sys
from typing import Any, TypeAlias

from .request.values import switch

Bar: TypeAlias = Any  # A tqdm, which has no types.


def progress_bar(wanted: object, total: int, unit: str, done: int = 0) -> Bar:
    """With `wanted` None, it shows on a terminal or in a notebook."""
    in_notebook = "ipykernel" in sys.modules
    if wanted is None:
        wanted = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if in_notebook and "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total >= 10**4,
        disable=not switch("progress", wanted),
        smoothing=0.05,
    )
