"""How large a file may be, checked before anything of that size is allocated."""

MAX_BYTES = 2**31 - 1  # of a file, once unpacked
MAX_SIDE = 10**8  # rows, or columns
MAX_CELLS = 5 * 10**8  # of a dense table, gaps included
MAX_COLUMNS = 10**6  # of text, Parquet or vectors, where each costs kilobytes before it has a cell
MAX_LINE = 2**24  # bytes in a line of text


def is_within_limit(size: float) -> bool:
    return size <= MAX_BYTES


def check_bytes(size: float) -> None:
    if not is_within_limit(size):
        raise ValueError(f"the file holds more than the limit of {MAX_BYTES:,} bytes, unpacked")


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"{count:,} columns are over the limit of {MAX_COLUMNS:,}")


def check_shape(rows: int, cols: int, *, dense: bool, advice: str = "") -> None:
    shape = f"the shape {rows:,} x {cols:,}"
    if min(rows, cols) < 0 or max(rows, cols) > MAX_SIDE:
        raise ValueError(f"{shape} is out of range: a side may be from 0 to {MAX_SIDE:,}")
    if dense and rows * cols > MAX_CELLS:
        raise ValueError(f"{shape} is over the limit of {MAX_CELLS:,} cells for a table{advice}")
