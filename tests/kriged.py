"""Kriging written out from the textbook's bordered system, and the exact law of a plan."""

import numpy as np
from scipy.spatial.distance import cdist

import fieldmill
from support import config

FIELD = {"model": "exponential", "length": 3}
NODES = np.indices((9, 12)).reshape(2, -1).T[:, ::-1].astype(float)
PLACES = np.array([[2.5, 3.5], [2.7, 3.4], [7.3, 4.98], [11.4, 0.2], [5, 7], [0, 8]])
VALUES = np.array([1.5, 1.1, -0.8, 2.0, 0.3, -0.4])


def exponential(a, b, length=3):
    return np.exp(-cdist(a, b) / length)


def table(places, values=None, **more):
    columns = dict(zip("xyz", np.transpose(places), strict=False))
    return columns | ({} if values is None else {"value": values}) | more


def observed(places=PLACES, values=VALUES, field=FIELD, columns=None, size=10, **keys):
    file = table(places, values, **(columns or {}))
    return config(field | {"observations": {"file": file, **keys}}, size=size)


def solved(among, across, prior, values, terms=None, terms_at_nodes=None):
    """The mean and covariance at nodes. `across` has a row for each observation."""
    if terms is not None:
        among = np.block([[among, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
        across, values = np.r_[across, terms_at_nodes.T], np.r_[values, np.zeros(terms.shape[1])]
    weights = np.linalg.solve(among, across)
    return values @ weights, prior - across.T @ weights


def kriging(covariance, places, values, nodes=NODES, errors=0.0, terms=None):
    among = covariance(places, places) + errors * np.eye(len(places))
    drift = (terms(places), terms(nodes)) if terms else ()
    return solved(among, covariance(places, nodes), covariance(nodes, nodes), values, *drift)


def law_of(spec, nodes=slice(None)):
    """Without sampling: an antithetic pair averages to the mean, and AAᵀ is the covariance."""
    plan = fieldmill.plan(
        spec | {"ensemble": {"size": 2, "antithetic": True}, "output": {"dtype": "float64"}}
    )
    pair, means, rows = [plan.realize(0), plan.realize(1)], [], []
    for name in plan.fields:
        means.append((pair[0][name] + pair[1][name]).ravel()[nodes] / 2)
        operator = plan.operator(name)
        for node in np.arange(operator.shape[0])[nodes]:
            rows.append(operator.T @ np.eye(1, operator.shape[0], node)[0])
    return np.concatenate(means), np.array(rows) @ np.array(rows).T, plan


def gap(found, wanted):
    return max(np.abs(a - b).max() for a, b in zip(found[:2], wanted, strict=True))


def assert_law(spec, wanted, nodes=slice(None)):
    """To within what the plan says, which is at most 0.01."""
    *found, plan = law_of(spec, nodes)
    (claimed,) = {each.kriging_error for each in plan.fields.values()}
    variance = max(wanted[1].max(), *(each.variance for each in plan.fields.values()))
    assert gap(found, wanted) <= (1.5 * claimed + 1e-6) * max(variance, 1)
    assert claimed <= 0.01
    return plan
