"""How large a file may be, checked before anything of that size is allocated."""

MAX_BYTES = 2**31 - 1  # of a file, once unpacked
MAX_SIDE = 10**8  # rows, or columns
MAX_CELLS = 5 * 10**8  # of a dense table, gaps included


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the file holds more than the limit of {MAX_BYTES:,} bytes")


def check_shape(rows: int, cols: int, *, dense: bool) -> None:
    shape = f"the shape {rows:,} x {cols:,}"
    if min(rows, cols) < 0 or max(rows, cols) > MAX_SIDE:
        raise ValueError(f"{shape} is out of range: a side may be from 0 to {MAX_SIDE:,}")
    if dense and rows * cols > MAX_CELLS:
        raise ValueError(
            f"{shape} is over the limit of {MAX_CELLS:,} cells for a table; "
            "fit its entries instead (`lrr fit`, `read_entries`)"
        )
