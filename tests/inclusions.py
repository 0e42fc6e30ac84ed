"""Fitting and comparing the results of `inclusion`."""

from numpy.testing import assert_allclose

import jaxmtfl as mtfl

FIELDS = ("features", "entries", "weights", "weights_std", "intercept", "noise_std")


def fit(X, y, sample_weight=None, offset=None, **options):
    return mtfl.inclusion(mtfl.make_tasks(X, y, sample_weight, offset), **options)


def lists(sets):
    return [members.tolist() for members in sets]


def assert_same(found, expected, atol=1e-7, fields=FIELDS):
    for name in fields:
        assert_allclose(getattr(found, name), getattr(expected, name), atol=atol, err_msg=name)
