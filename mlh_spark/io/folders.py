"""Listing a tree of folders in few round trips."""

from collections import defaultdict
from collections.abc import Sequence

from mlh_spark.io.requests import in_parallel
from mlh_spark.io.store import Entry, Store


class Folders:
    """What the folders of a store hold, each asked for once."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._known: dict[str, Sequence[Entry]] = {}

    def entries(self, path: str) -> Sequence[Entry]:
        if path not in self._known:
            self._known[path] = self.store.entries(path)
        return self._known[path]

    def list_ahead(self, path: str, names: Sequence[str], whole: bool) -> None:
        """List these folders of `path` together. `whole` says that all below it will be needed."""
        paths = [self.store.join(path, name) for name in names]
        paths = [inner for inner in paths if inner not in self._known]
        if paths and whole and self.store.holds_objects:  # a request gives 1,000 files of any depth
            self._known |= dict.fromkeys(paths, ()) | self._tree(path)
        else:
            found = in_parallel(self.store, self.store.entries, paths)
            self._known.update(zip(paths, found, strict=True))

    def _tree(self, path: str) -> dict[str, Sequence[Entry]]:
        held: dict[str, set[Entry]] = defaultdict(set)
        for file in self.store.files_below(path):
            *folders, name = file.name.split("/")
            parent = path
            for folder in folders:
                held[parent].add(Entry(folder, True, 0))
                parent = self.store.join(parent, folder)
            held[parent].add(file._replace(name=name))
        return {folder: sorted(entries) for folder, entries in held.items()}
