import pytest

from mlh_spark.engines.sources import ReadOptions, open_frame


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture(scope="session")
def rows():
    """All rows of a frame, as dictionaries."""
    return lambda frame: frame.collect(1 << 28).to_pylist()


@pytest.fixture
def saved(tmp_path):
    """Save bytes or text under a relative name, and open the file."""

    def save_and_open(content, name="data.csv", engine="local", **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_frame(path, engine=engine, options=ReadOptions(**options))

    return save_and_open
