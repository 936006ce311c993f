"""The reader of DataFrames of any library: tables of edges, and matrices with labels."""

import warnings
from typing import Any

import numpy as np

from .arrays import of_dense, of_ends, require_digits
from .columns import lists_nodes, node_columns
from .directions import direction_column, directions_of, with_directions
from .doubts import check_headings
from .labels import is_rounded
from .listing import Listing
from .notices import warn, warn_dropped


def is_table(source: object) -> bool:
    """Whether it is a DataFrame: of pandas or polars, or by Arrow's or the interchange protocol."""
    offered = set(dir(type(source)))
    is_column = bool(offered & {"dtype", "type"})  # Those offer Arrow's stream too.
    return (
        offered >= {"iloc", "columns"}
        or bool(offered & {"__dataframe__", "collect_schema"})
        or ("__arrow_c_stream__" in offered and not is_column)
    )


def as_pandas(option: str, table: Any) -> Any:
    """The pandas DataFrame of anything that `is_table`. `option` is for the error."""
    import pandas as pd

    if hasattr(table, "iloc"):
        return table
    if type(table).__module__.startswith("polars."):  # Its own conversion would need pyarrow.
        return pd.DataFrame({x.name: x.to_numpy() for x in table.lazy().collect().get_columns()})
    try:
        if hasattr(table, "__arrow_c_stream__"):
            import pyarrow

            return pyarrow.table(table).to_pandas()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # The table offers nothing newer.
            return pd.api.interchange.from_dataframe(table)
    except (ImportError, AttributeError, NotImplementedError, TypeError, ValueError) as error:
        problem = f"cannot be read ({error}); give a pandas DataFrame"
        raise ValueError(f"{option}: the {type(table).__name__} {problem}") from None


def of_frame(frame: Any) -> Listing:
    """The listing of a DataFrame, as a matrix if its shape and labels say so."""
    header = [str(name) for name in frame.columns]
    n_rows, width = frame.shape
    if n_rows + 1 == width > 3 and set(map(str, frame.iloc[:, 0])) == set(header[1:]):
        return of_frame(frame.set_index(frame.columns[0]))
    rows = [str(label) for label in frame.index]
    is_numbers = all(kind.kind in "biuf" for kind in frame.dtypes)
    if (
        n_rows == width
        and set(rows) == set(header)
        and len(set(rows)) == width
        and (width > 2 or rows != ["0", "1"])
    ):
        values = frame.to_numpy()[:, [header.index(label) for label in rows]]
        return of_dense("table", values, frame.index.tolist())
    if n_rows == width > 2 and is_numbers and np.isin(frame, (0, 1)).all():
        if rows not in ([str(i + first) for i in range(width)] for first in (0, 1)):
            warn(
                "table",
                "read row i and column i as one node, although their labels differ. If they are "
                "two kinds of node, give a table of edges",
            )
        return of_dense("table", frame.to_numpy(), frame.columns.tolist())
    if width < 2 or lists_nodes(header):
        raise ValueError("network table: name the two columns of nodes 'source' and 'target'")
    return _of_edges(frame, header)


def _of_edges(frame: Any, header: list[str]) -> Listing:
    columns = node_columns(header)
    listing = of_ends("table", _ends(frame.iloc[:, list(columns)]))
    check_headings("table", [header[column] for column in columns])
    n_used = 2
    if (column := direction_column(header, columns)) is not None:
        directions = directions_of(header[column], frame.iloc[:, column])
        listing = with_directions(listing, directions)
        n_used += bool(directions.all())
    if len(header) > n_used:
        if len(frame) > 1 and list(listing.labels) == [0, 1]:
            raise ValueError("network table: looks like a matrix, but its rows and columns differ")
        kept = [repr(header[column]) for column in columns]
        warn_dropped("table", f"all columns (weights too) but {kept[0]} and {kept[1]}, the nodes")
    return listing


def _ends(pair: Any) -> np.ndarray:
    """Two columns as one array, in which every label keeps its digits."""
    for _, column in pair.items():
        require_digits("table", column.to_numpy())
    ends = pair.to_numpy()
    # pandas brings integers and floats, or integers of two signs, together as floats.
    if ends.dtype.kind == "f" and is_rounded(ends).any():
        return pair.astype(object).to_numpy()
    return ends
