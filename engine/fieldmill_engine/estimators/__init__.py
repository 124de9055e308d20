"""Estimators beyond `moments` and `periodogram`, each with `update`, `merge` and `result`.

`update` takes realizations stacked along the first axis, in which NaN is a gap. `merge` changes
neither side. `base`, `classes` and `ranks` import no Numba, so that a driver can plan cheaply.
"""
