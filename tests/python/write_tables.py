"""Writes tests/fixtures/tables: one table as each program saves it.

The tests read those files, and don't run this. It needs LibreOffice, and the packages pandas,
pyarrow, fastparquet, polars, duckdb, openpyxl, xlsxwriter and liac-arff.
"""

import os
import random
import subprocess
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import arff
import duckdb
import openpyxl
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq

folder = Path(__file__).parent.parent / "fixtures" / "tables"
folder.mkdir(exist_ok=True)
os.chdir(folder)
random.seed(0)
rows = [
    {
        "id": 101 + row,
        "day": date(2023, 1, 9) + timedelta(days=33 * row),
        "at": datetime.fromisoformat("2024-02-27") + timedelta(minutes=random.randrange(9000)),
        "opens": time(random.randrange(24), 15 * random.randrange(4)),
        "size": None if row == 3 else random.randrange(8, 80) / 8,
        "count": random.randrange(-5, 5),
        "price": Decimal(random.randrange(-9000, 9000)) / 100,
        "city": ["Zürich", "Oslo", "New York, NY"][row // 4],
        "kind": random.choice("ab"),
    }
    for row in range(12)
]
frame, table = pd.DataFrame(rows), pa.Table.from_pylist(rows)
floats = frame.astype({"price": float})
frame.to_csv("pandas.csv", index=False)

for codec in ["none", "snappy", "gzip", "brotli", "lz4", "zstd"]:
    pq.write_table(table, f"pyarrow_{codec}.parquet", compression=codec, store_schema=False)
narrow = table.set_column(4, "size", table["size"].cast(pa.float16()))
narrow = narrow.set_column(0, "id", table["id"].cast(pa.uint8()))
narrow = narrow.append_column("tags", pa.array([[row, 1] for row in range(12)]))
encodings = {"count": "DELTA_BINARY_PACKED", "city": "DELTA_BYTE_ARRAY"}
pq.write_table(
    narrow,
    "pyarrow_v2.parquet",
    row_group_size=7,
    data_page_version="2.0",
    use_dictionary=False,
    column_encoding=encodings,
    write_page_checksum=True,
    store_schema=False,
)
pq.write_table(table, "pyarrow_int96.parquet", flavor="spark", store_schema=False)
zoned = floats.assign(at=frame["at"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
zoned.set_axis(random.sample(range(99), 12)).astype({"city": "category"}).to_parquet(
    "pandas.parquet"
)
plain = floats.astype({"opens": str, "day": "datetime64[ns]"})
plain.to_parquet("fastparquet.parquet", engine="fastparquet")
polars.from_arrow(table).write_parquet("polars.parquet")
duckdb.from_arrow(table).write_parquet("duckdb.parquet")

with pd.ExcelWriter("xlsxwriter.xlsx", engine="xlsxwriter") as book:
    pd.DataFrame({"About": ["Made-up shops"]}).to_excel(book, sheet_name="Notes", index=False)
    floats.to_excel(book, sheet_name="Shops", startrow=2, startcol=1)

book = openpyxl.Workbook()
book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
for cells in [["Shops"], [], list(rows[0]), *[list(row.values()) for row in rows], ["Total"]]:
    book.active.append(cells)
book.active.merge_cells("H4:H7")
book.save("openpyxl_1904.xlsx")
book.active.unmerge_cells("H4:H7")
for row in range(5, 8):
    book.active[f"H{row}"] = "Zürich"
book.save("libreoffice.xlsx")
for ending in ["xls", "ods", "csv:Text - txt - csv (StarCalc):59,34,1"]:
    subprocess.run(
        ["soffice", "--headless", "--convert-to", ending, "libreoffice.xlsx"], check=True
    )
Path("libreoffice.xlsx").unlink()

book = openpyxl.Workbook()
for name, part in [("2023", rows[:8]), ("2024", rows[8:])]:
    sheet = book.create_sheet(name)
    for cells in [list(rows[0]), *[list(row.values()) for row in part]]:
        sheet.append(cells)
book.save("../two_sheets.xlsx")

types = {"day": "STRING", "at": "STRING", "opens": "STRING", "kind": ["b", "a"]}
types["city"] = sorted({str(row["city"]) for row in rows})
attributes = [(name, types.get(name, "NUMERIC")) for name in rows[0]]
data = [[None if value is None else str(value) for value in row.values()] for row in rows]
text = arff.dumps({"relation": "shops", "attributes": attributes, "data": data})
Path("liac.arff").write_text(text)

# 140 million rows in a few kilobytes.
ones = pa.table({"kind": pa.repeat(pa.scalar(1, pa.int8()), 140_000_000)})
pq.write_table(ones, "../constant.parquet", row_group_size=10**8, max_rows_per_page=10**8)
