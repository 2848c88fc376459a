"""Writes tests/fixtures/typed_columns: durations, categories and stray cells as each program saves
them.

The tests read those files, and don't run this. It needs the packages pandas, pyarrow, fastparquet,
polars, duckdb, openpyxl, odfpy and xlwt.
"""

import os
from datetime import timedelta
from pathlib import Path

import duckdb
import openpyxl
import pandas as pd
import polars
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

folder = Path(__file__).parent.parent / "fixtures" / "typed_columns"
for name in ["durations", "categories", "stray"]:
    (folder / name).mkdir(parents=True, exist_ok=True)
kinds = ["a", "b", "a", "b"]

os.chdir(folder / "durations")
took = [timedelta(seconds=seconds) for seconds in [90, 96_600, 0, 3_600]]
frame = pd.DataFrame({"took": took, "kind": kinds})
frame.to_csv("pandas.csv", index=False)
for unit in ["s", "ms", "us", "ns"]:
    frame.astype({"took": f"timedelta64[{unit}]"}).to_parquet(f"pyarrow_{unit}.parquet")
frame.astype({"took": "timedelta64[ns]"}).to_parquet("fastparquet.parquet", engine="fastparquet")
polars.DataFrame({"took": took, "kind": kinds}).write_parquet("polars.parquet")
duckdb.from_df(frame).to_parquet("duckdb.parquet")
book = openpyxl.Workbook()
for row in [("took", "kind"), *zip(took, kinds, strict=True)]:
    book.active.append(row)
book.save("openpyxl.xlsx")

os.chdir(folder / "categories")
columns = {"zip": ["010", "10", "10", "7"], "kind": ["1.5", "2.5", "1.5", "3.5"]}
frame = pd.DataFrame(columns).astype("category")
frame.to_parquet("pyarrow.parquet")
frame.to_parquet("fastparquet.parquet", engine="fastparquet")
polars.DataFrame(columns).cast(polars.Categorical).write_parquet("polars.parquet")
numbers = {"zip": [1, 10, 10, 70], "kind": [1.5, 2.5, 1.5, 3.5]}
pd.DataFrame(numbers).astype("category").to_parquet("pyarrow_numbers.parquet")
pd.DataFrame(columns | {"x": [1, 2, 3, 5]}).to_parquet(
    "../parts", partition_cols=["zip"], basename_template="part-{i}.parquet"
)

# Each has a space in its last row, and a bad cell just above that.
os.chdir(folder / "stray")
rows = [["x", "kind"], *zip(["1", "2", "3", "5"], kinds, strict=True)]
book, legacy = openpyxl.Workbook(), xlwt.Workbook()
sheet, table = legacy.add_sheet("Sheet"), Table(name="Sheet")


def add_row(*cells: TableCell) -> None:
    row = TableRow()
    for cell in cells:
        row.addElement(cell)
    table.addElement(row)


def text_cell(text: str) -> TableCell:
    cell = TableCell(valuetype="string")
    cell.addElement(P(text=text))
    return cell


for index, cells in enumerate(rows):
    book.active.append(cells)
    add_row(*map(text_cell, cells))
    for column, text in enumerate(cells):
        sheet.write(index, column, text)
book.active["A1048575"], book.active["B1048575"], book.active["XFD1048576"] = "bad", "a", " "
book.save("openpyxl.xlsx")
sheet.write(65535, 255, " ")
legacy.save("xlwt.xls")
gap = TableRow(numberrowsrepeated=1_048_574 - len(rows))
gap.addElement(TableCell())
table.addElement(gap)
add_row(text_cell("bad"), text_cell("a"))
add_row(TableCell(numbercolumnsrepeated=1023), text_cell(" "))
document = OpenDocumentSpreadsheet()
document.spreadsheet.addElement(table)
document.save("odfpy.ods")
