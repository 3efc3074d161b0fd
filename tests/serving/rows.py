"""The models and the rows on which the scorer and ONNX Runtime must equal `predict`."""

import unicodedata

import numpy as np
import pandas as pd
from hypothesis import strategies as st

SCORES = ["prediction", "lower", "upper", "depth"]
SITES = ["7", "007", "a|b", "a", "é", "NA", "true", "100000", "2024-05-06", "1.5", "日本 語", "0"]
PAGES = ["b", "7", "a|b", "2024-05-06 07:08:09.25", "None"]

SLOPES = "(1 + x | site) + (1 | site:page)"
FITS = {
    "intercepts": ("click ~ C(position) + (1 | site/page)", "binomial", {}),
    "slopes": (f"click ~ C(position) * x + device + {SLOPES}", "binomial", {}),
    "mode": ("click ~ 0 + (1 | site:page)", "binomial", {"method": "kf", "coarse": "drop"}),
    "counts": (f"events ~ C(position):device + offset(log(hours)) + {SLOPES}", "poisson", {}),
    "factor slopes": ("y ~ position + C(position):x + (device | user)", "gaussian", {}),
    "curves": (
        'y ~ poly(x, 2):device + ns(hours, 2) + I(page == "7") + cos(pi * x) + (scale(x) | site)',
        "gaussian",
        {},
    ),
    "arithmetic": (
        "y ~ bs(x, 5) + log1p(hours) + I((x > 0) * sqrt(hours)^x) + log2(abs(x) + 1) + (1 | user)",
        "gaussian",
        {},
    ),
    "large factor": ("click ~ x + C(user) + (1 | site/page)", "binomial", {}),
    "large factor, a slope": ("y ~ C(user) + (0 + x | site/page)", "gaussian", {}),
    "negbinomial": ("events ~ x + offset(log(hours)) + (1 | site/page)", "negbinomial", {}),
    "gamma": ("y ~ device + offset(log(hours)) + (1 | site)", "gamma", {}),
    "crossed": ("click ~ C(position) + (1 | user) + (1 | site/page)", "binomial", {}),
    "crossed slopes": ("y ~ x + device + (x | site) + (x | user) + (1 | page)", "gaussian", {}),
}

RESPELLED = [
    *(7, 7.0, "7.0", "7.00", "07", "-0.0", 0, 1.5, "1.50", "1.5e+00", "1e+05", "1.0E5", 100000),
    *(True, "TRUE", "False", "2024-05-06T00:00:00Z", "2024-05-06 00:00:00.000"),
    *("2024-05-06T07:08:09.2500+00:00", "2024-05-06T07:08:09", "b|7", "|", "A"),
    *(unicodedata.normalize("NFD", label) for label in ("é", "café", "ö")),
]
MISSING = [None, np.nan, "", "  "]


def labels(known):
    """Known labels as they are and padded, other spellings, new labels and missing ones."""
    spaces = st.text(" \t\n\xa0\u3000", max_size=3)
    padded = st.tuples(spaces, st.sampled_from([*known, "7.0"]), spaces).map("".join)
    new = st.text("abe7.0-:T \té", max_size=6)
    usual = st.sampled_from(known)
    return st.one_of(usual, usual, padded, st.sampled_from(RESPELLED + MISSING), new)


ROWS = st.fixed_dictionaries(
    {
        "site": labels(SITES),
        "page": labels(PAGES),
        "user": st.integers(-2, 45).flatmap(lambda n: st.sampled_from([n, float(n), f"{n}.0"]))
        | st.sampled_from([*MISSING, "NA", "#N/A", "None", "u7"]),
        "position": st.sampled_from([1, 2, 3, 1.0, "2", " 3.0", "02", 9, None, "NA"]),
        "device": st.sampled_from(["phone", "café", "true", True, "cafe\u0301 ", "watch", None]),
        "x": st.floats(-3, 3) | st.sampled_from([0, 1, 40.0, "0.25", None]),
        "hours": st.floats(0.1, 20) | st.sampled_from([0, 2, "8", None]),
    }
)


def frame_of(rows):
    return pd.DataFrame(
        {name: pd.Series([row[name] for row in rows], dtype=object) for name in rows[0]}
    )


def assert_same(found, expected, rtol=1e-6):
    """`expected` is `predict`'s frame."""
    np.testing.assert_allclose(
        np.array(found, float), expected[SCORES].to_numpy(float), rtol, 1e-12
    )
