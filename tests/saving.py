"""Users' files, and the configs that read them."""

import io

import openpyxl

import fieldmill
from support import config

WELLS = {"x": [1000, 1500, 1900, 1200], "y": [2000, 2400, 2100, 2800]}
WELLS["value"] = [4.5, 5.25, 3.75, 6.0]
WELL_GRID = {"shape": {"x": 41, "y": 61}, "spacing": 50}


def xlsx(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def conditioned(file, grid=WELL_GRID, **keys):
    field = {"model": "exponential", "length": 400, "observations": {"file": file, **keys}}
    return config(field, grid=grid)


def lists(content):
    return {key: values.tolist() for key, values in content.arrays.items()}


def observed(file, grid=WELL_GRID, **keys):
    found = lists(fieldmill.load(conditioned(file, grid, **keys)).fields["f"].observations.file)
    return {key: values for key, values in found.items() if key != "error_variance" or any(values)}


def tabulated(file, **keys):
    field = {"model": "table", "convention": "one-sided-hertz", "file": file, **keys}
    return lists(fieldmill.load(config(field, grid={"shape": {"time": 64}})).fields["f"].file)


def law(file, **keys):
    field = {"model": "exponential", "length": 3, "marginal": {"file": file, **keys}}
    return lists(fieldmill.load(config(field)).fields["f"].marginal.file)["values"]


def trend(file, grid, **keys):
    field = {"model": "exponential", "length": 3, "trend": {"file": file, **keys}}
    return lists(fieldmill.load(config(field, grid=grid)).fields["f"].trend.file)
