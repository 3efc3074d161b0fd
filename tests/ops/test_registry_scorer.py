"""A scorer follows a registry's promotions, and outlasts its faults."""

import pytest

import mlh_spark as mlh
from mlh_spark import InputError

ROW = {"site": 1, "page": 2, "position": 7}


def test_it_moves_only_to_a_whole_promoted_version(shop):
    def expected():
        return mlh.load(shop.registry).scorer(unseen="average").score(ROW)

    with pytest.raises(InputError, match="is not a registry"):
        mlh.RegistryScorer(shop.logs)
    shop.retrain(7)
    live, first = mlh.RegistryScorer(shop.registry, unseen="average"), expected()
    assert not live.refresh()
    promoted = shop.retrain(8)
    assert live.score(ROW) == first != expected()

    (nodes,) = (shop.registry / "versions" / promoted["version"] / "model").glob("nodes-*")
    content = nodes.read_bytes()
    nodes.write_bytes(content[:100])
    with pytest.raises(InputError, match="damaged"):
        live.refresh()
    assert live.score(ROW) == first

    nodes.write_bytes(content)
    assert live.refresh()
    assert (live.version, live.score_many([ROW])) == (promoted["version"], [expected()])
