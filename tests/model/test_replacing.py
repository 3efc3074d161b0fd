import pytest

import mlh_spark as mlh
from mlh_spark.engines.local.frame import LocalFrame


@pytest.mark.parametrize("effects", ["(1 | batch/cask)", "(1 | batch) + (1 | cask)"])
def test_a_model_that_does_not_read_back_replaces_nothing(effects, data, tmp_path, monkeypatch):
    old, new = (
        mlh.fit(data / "Pastes.csv", f"strength ~ {terms}", "gaussian")
        for terms in ("(1 | batch)", effects)
    )
    old.save(tmp_path)
    write = LocalFrame.write_to

    def lose_a_row(frame, *arguments):
        write(LocalFrame.of(frame.collect(1 << 20)[1:]), *arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="did not read back"):
        patch.setattr(LocalFrame, "write_to", lose_a_row)
        new.save(tmp_path, overwrite=True)
    assert mlh.load(tmp_path).summary() == old.summary()
    new.save(tmp_path, overwrite=True)
    assert mlh.load(tmp_path).summary() == new.summary()
