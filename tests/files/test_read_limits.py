"""Small files that stand for gigabytes are refused by a process that has far less."""

import gzip
import io
import json
import re
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lrr_jax as lrr

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "model-v1.lrr"
WORD = "x" * 30_000  # 100,000 of them are 3 GB
# The cap is 300 MB more than the imports and a first small file take. The limit is lower for gzip,
# which has to be unpacked that far.
READER = """
import json, re, resource, sys, pathlib, lrr_jax as lrr
from lrr_jax.data import limits
folder = pathlib.Path(sys.argv[1])
lrr.load, lrr.read_table(folder / "small")
used = int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
resource.setrlimit(resource.RLIMIT_DATA, (used + (300 << 20),) * 2)
usual = limits.MAX_BYTES
for name in sys.argv[2:]:
    limits.MAX_BYTES = 400_000_000 if name == "gzip" else usual
    try:
        outcome = (lrr.load if name.startswith("model") else lrr.read_table)(folder / name).shape
    except Exception as error:
        outcome = f"{type(error).__name__}: {error}"
    print(json.dumps([name, str(outcome)]), flush=True)
"""


def zipped(parts, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", compression) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


def unzipped(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def declaring(archive, size):
    """The archive with another unpacked size for its last member."""
    at = archive.rindex(b"PK\x01\x02") + 24
    return archive[:at] + struct.pack("<I", size) + archive[at + 4 :]


def parquet(column, groups=1, **how):
    table = pa.table({"a": column})
    with pq.ParquetWriter(file := io.BytesIO(), table.schema, compression="zstd", **how) as writer:
        for _ in range(groups):
            writer.write_table(table)
    return file.getvalue()


def repeated(count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [WORD])


def large_pages(version, kind):
    """Each page's header asks for 128 MiB, of which the footer knows nothing."""
    content = parquet(["x" * 2**20], groups=17, use_dictionary=False, data_page_version=version)
    start = b"\x15" + kind + b"\x15"  # of a data page, before its unpacked size
    return re.sub(start + rb"[\x80-\xff]{3}\x01", start + b"\xfe\xff\xff\x7f", content)


def workbook(rows):
    openpyxl.Workbook().save(file := io.BytesIO())
    parts = unzipped(file)
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listed = f'<Override PartName="/xl/words.xml" ContentType="{kind}"/></Types>'
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].decode().replace("</Types>", listed)
    parts["xl/words.xml"] = f"<sst {space}><si><t>{WORD}</t></si></sst>"
    parts["xl/worksheets/sheet1.xml"] = (
        f"<worksheet {space}><sheetData>{rows}</sheetData></worksheet>"
    )
    return zipped(parts)


def model(*levels, labels=None, **how):
    parts = unzipped(VERSION_1)
    if labels is not None:
        table, options = pa.table({"label": labels}), pa.ipc.IpcWriteOptions(**how)
        with pa.ipc.new_stream(file := io.BytesIO(), table.schema, options=options) as stream:
            stream.write_table(table)
        parts["z.arrow"], levels = file.getvalue(), [{"member": "z.arrow"}]
    levels = [level | {"name": None} for level in levels]
    parts["model.json"] = json.dumps(json.loads(parts["model.json"]) | {"row_labels": levels})
    return zipped(parts, zipfile.ZIP_STORED)


def views(count):
    one = pa.array([WORD], pa.string_view())
    return one.from_buffers(
        one.type,
        count,
        [None, pa.py_buffer(one.buffers()[1].to_pybytes() * count), one.buffers()[2]],
    )


def nulls(count):
    return pa.Array.from_buffers(pa.null(), count, [None])


CORNERS = '<row><c r="A1"><v>1</v></c></row><row><c r="XFD40000"><v>1</v></c></row>'
BYTES = "limit of 2,147,483,647 bytes"
CASES = {
    "gzip": (lambda: gzip.compress(b"1" * 2**22) * 96, "limit of 400,000,000 bytes"),
    "blank lines": (lambda: b"1," * 9_999 + b"1" + b"\n" * 10**5, "100,000 x 10,000 is over"),
    "one long line": (lambda: b"1,2\n" * 10**5 + b"1," * 9_999 + b"1", "x 10,000 is over"),
    "columns": (lambda: b"," * 2 * 10**6, "2,000,001 columns are over the limit"),
    "parquet dictionary": (lambda: parquet(repeated(10**5), store_schema=False), BYTES),
    "parquet categories": (lambda: parquet(repeated(10**5)), BYTES),
    "parquet list": (lambda: parquet(pa.ListArray.from_arrays([0, 10**5], repeated(10**5))), BYTES),
    "parquet nulls": (lambda: parquet(pa.nulls(1000, pa.binary(30_000)), groups=100), BYTES),
    "parquet page": (lambda: large_pages("1.0", b"\x00"), "damaged"),
    "parquet page v2": (lambda: large_pages("2.0", b"\x06"), "damaged"),
    "sheet corners": (lambda: workbook(CORNERS), "40,000 x 16,384 is over the limit"),
    "shared string": (
        lambda: workbook(("<row>" + '<c t="s"><v>0</v></c>' * 99 + "</row>") * 730),
        BYTES,
    ),
    "sheet part": (lambda: declaring(workbook(CORNERS), 10), "damaged"),
    "npz member": (lambda: declaring(zipped({"a.npy": ""}), 2**31), BYTES),
    "npz bzip2": (lambda: zipped({"a.npy": ""}, zipfile.ZIP_BZIP2), "other than deflate"),
    "model range": (lambda: model(*[{"range": [0, 10**9, 1]}] * 2), "1,000,000,000 labels"),
    "model long range": (lambda: model({"range": [0, 10**30, 1]}), "labels are out of range"),
    "model levels": (lambda: model(*[{"range": [0, 10**8, 1]}] * 9), BYTES),
    "model zstd": (lambda: model(labels=np.arange(6), compression="zstd"), "compressed"),
    "model nulls": (lambda: model(labels=nulls(10**9)), "1,000,000,000 labels"),
    "model views": (lambda: model(labels=views(10**5)), "far more than the file holds"),
    "model lists": (
        lambda: model(labels=pa.ListArray.from_arrays([0, 10**9], nulls(10**9))),
        "far more than the file holds",
    ),
    "model runs": (
        lambda: model(labels=pa.RunEndEncodedArray.from_arrays([10**7], [WORD])),
        "far more than the file holds",
    ),
    "model member": (lambda: declaring(model({"range": [0, 6, 1]}), 2**31), "larger than the file"),
}
if int(pa.__version__.partition(".")[0]) < 19:  # it cannot build such views
    del CASES["model views"]


@pytest.mark.slow
def test_every_limit_is_checked_before_the_allocation(tmp_path):
    """One process reads them all, since starting it costs more than any of them."""
    pd.DataFrame({"a": ["x", "y"], "b": [1, 2]}).to_parquet(tmp_path / "small")
    for name, (make, _) in CASES.items():
        (tmp_path / name).write_bytes(make())
    command = [sys.executable, "-c", READER, tmp_path, *CASES]
    root = Path(lrr.__file__).parents[1]
    result = subprocess.run(command, capture_output=True, text=True, cwd=root)
    outcomes = dict(map(json.loads, result.stdout.splitlines()))
    wrong = {
        name: outcomes.get(name, "the process died")
        for name, (_, message) in CASES.items()
        if not re.match(f"ValueError: .*{message}", outcomes.get(name, ""))
    }
    assert not wrong, result.stderr
