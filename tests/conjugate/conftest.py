import pytest

import mlh_spark as mlh

EXAMPLES = {
    "hospitals": {
        "family": "poisson",
        "response": "deaths",
        "exposure": "cases",
        "prior_mean": 0.03,
        "id": "hospital",
    },
    "schools": {"family": "gaussian", "response": "effect", "se": "se", "id": "school"},
    "baseball": {
        "response": "hits",
        "trials": "at_bats",
        "covariates": ["outfielder"],
        "id": "player",
    },
}


@pytest.fixture
def example(data):
    """Fit one of the paper's three examples, from its file or from `source`."""

    def fit(name, source=None, **changes):
        source = data / f"{name}.csv" if source is None else source
        return mlh.shrink(source, **EXAMPLES[name] | changes)

    return fit
