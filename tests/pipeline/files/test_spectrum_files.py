"""A table of a spectrum gives the same curve however it is laid out, or says what is in doubt."""

import numpy as np
import pytest
import xarray as xr

from fieldmill import ConfigError
from fieldmill.errors import Caution
from saving import tabulated

CURVE = {"at": [0.05, 0.1, 0.2, 0.4], "value": [0.5, 4, 1, 0.1]}


def table(header, row="{f},{g}"):
    pairs = enumerate(zip(*CURVE.values(), strict=True))
    return "\n".join([header, *(row.format(f=f, g=g, i=i, n=i + 1) for i, (f, g) in pairs)])


BUOY = "#YY  MM DD hh mm Sep_Freq  < spec_1 (freq_1) spec_2 (freq_2) spec_3 (freq_3) ... >\n"
BUOY += "2024 03 02 01 00 0.110 0.000 (0.033) 999.00 (0.038) 0.100 (0.043)\n"
BUOY += "2024 03 02 00 00 9.999 0.500 (0.050) 4.000 (0.100) 1.000 (0.200) 0.100 (0.400) \n"
RECORDS = "#YY MM DD hh .050 .100 .200 .400\n24 3 2 0 999.00 999.00 999.00 999.00\n"
RECORDS += "24 3 2 1 .5 4 1 .1\n"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (table("index,f,G", "{i},{f},{g}"), {}),
        (table("No.,Frequency (Hz),PSD", "{n},{f},{g}"), {}),
        (table("bin,f,G", "{n},{f},{g}"), {}),
        (table(",Unnamed: 0,f,G", "{i},{i},{f},{g}"), {}),
        (table(",0,1", "{i},{f},{g}"), {}),
        (table("G,f", "{g},{f}"), {}),
        (table("f,G\nHz,m2/Hz"), {}),
        (table("f G\n1/s m^2*s", "{f} {g}"), {}),
        (table("f,G\n-,-"), {}),
        (table("f,G") + "\nTotal,5.6", {}),
        (table("f,G") + "\n0.8,-999", {"missing": -999}),
        (table("0,1"), {"columns": ["0", "1"]}),
        (table("Spectrum\n2\nf\nG", "{f} {g}"), {}),
        ("0.05 0.1 0.2 0.4\n0.5 4 1 0.1\n", {}),
        ("f,0.05,0.1,0.2,0.4\nG,0.5,4,1,0.1\n", {}),
        ("G,0.5,4,1,0.1\nf,0.05,0.1,0.2,0.4\n", {"columns": ["f", "G"]}),
        ("0.05 0.1 0.2 0.4\n1 1 2 1\n0.5 4 1 0.1\n", {"row": 2}),
        (RECORDS, {"row": 2}),
        (BUOY, {"row": 2}),
    ],
    ids=range(19),
)
def test_it_is_the_clean_spectrum(saved, text, keys):
    assert tabulated(saved(text), **keys) == CURVE


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (table("0,1"), {}, r"line 1 is '0,1', which may be data or a header"),
        (table("", "{i},{f},{g}"), {}, r"Set columns = \[2, 3\], or \[1, 2\]"),
        ("P,k\n9,1\n5,2\n2,3\n", {}, r"Set columns = \[2, 1\]"),
        ("0.05 0.1 0.2 0.4\n1 1 2 1\n0.5 4 1 0.1\n", {}, "may lie in rows.*`row`"),
        ("0.05 0.1 0.2\n0.5 4 1\n", {}, "may lie in rows"),
        (table("Period (s),S"), {}, r"first column is 'Period \(s\)'"),
        (table("f,G") + "\n0.8,9999", {}, "9999 looks like a mark"),
        (table("f,log10(G)"), {}, 'set log10 = "values"'),
        (table("logk,logP"), {}, 'set log10 = "both"'),
        (table("f,PSD (dB)"), {}, "decibels"),
        ("-2 1\n-1 -0.5\n0 -2\n", {}, 'line 1: -2 .* logarithms to base 10, set log10 = "both"'),
        ("1 1\n2 -0.5\n", {}, 'line 2: -0.5 is negative.* log10 = "values"'),
        ("1 1\n2 400\n", {"log10": "values"}, "line 2: 400 .* too large for a log10"),
        (table("f,G"), {"log10": "yes"}, "log10 = 'yes': must be one of"),
        (BUOY, {}, "row: missing"),
        (BUOY, {"row": 1}, "line 2: has missing values"),
        (BUOY, {"row": 3}, "row = 3: must be from 1 to 2"),
        (BUOY[:-5], {"row": 2}, "line 3 is not a date"),
        (BUOY.replace("Sep_Freq  < spec", "alpha1"), {"row": 2}, "alpha1, which is no spectrum"),
        (RECORDS, {"row": 1}, "line 2: has missing values"),
    ],
    ids=range(20),
)
def test_what_is_in_doubt_is_named(saved, text, keys, message):
    with pytest.raises(ConfigError, match=message):
        tabulated(saved(text), **keys)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("0 1\n0.5 0.8\n1 0.5\n1.5 0.1\n", {}),
        ("0,1\n2.5,0.1\n2.6,0.09\n5,0\n", {"convention": "covariance"}),
        ("1 0.5 0.01\n2 4 0.02\n3 1 0.01\n4 0.1 0.01\n", {}),
    ],
)
def test_a_first_row_or_column_that_counts_may_be_data(saved, text, keys):
    at, value = np.loadtxt(text.replace(",", " ").splitlines()).T[:2].tolist()
    assert tabulated(saved(text), **keys) == {"at": at, "value": value}


def test_a_header_that_contradicts_the_convention(saved):
    with pytest.warns(Caution, match="off by 2π"):
        tabulated(saved(table("omega (rad/s),S")))


def test_logarithms(saved):
    plain = {"at": [0.01, 0.1, 1], "value": [100, 10, 0.001]}
    assert tabulated(saved("log k,log P\n-2,2\n-1,1\n0,-3\n"), log10="both") == plain
    assert tabulated(saved("0.01 2\n0.1 1\n1 -3\n"), log10="values") == plain
    assert tabulated(saved("-2 100\n-1 10\n0 .001\n"), log10="wavenumbers") == plain
    assert tabulated(xr.DataArray([2, 1, -3], {"k": [-2, -1, 0]}), log10="both") == plain
    assert tabulated(saved(table("f,log")), log10="none") == CURVE
