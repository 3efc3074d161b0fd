"""A scorer that follows a registry."""

import os
from collections.abc import Iterable, Mapping
from threading import Lock
from typing import Any

from mlh_spark.api.model import load
from mlh_spark.engines.sources import store_for
from mlh_spark.errors import InputError
from mlh_spark.model.registry import VERSIONS, current_version, is_registry
from mlh_spark.serving.scorer import RowScore, Scorer


class RegistryScorer:
    """Scores with a registry's current version, and moves to another when `refresh` finds one.

    Any number of threads may score while one refreshes. Each call uses one version throughout.

    Parameters
    ----------
    path : path
        The registry that `mlh retrain` keeps.
    **keywords
        Those of `Model.scorer`.

    Raises
    ------
    InputError
        If the path is no registry, or has no promoted model.
    """

    def __init__(self, path: str | os.PathLike[str], **keywords: Any) -> None:
        self._path, self._keywords, self._lock = os.fspath(path), keywords, Lock()
        self._store = store_for(self._path)
        self._current = self._open(self._promoted())

    @property
    def version(self) -> str:
        """The version in use, as `mlh versions` names it."""
        return self._current[0]

    @property
    def scorer(self) -> Scorer:
        """The scorer of that version."""
        return self._current[1]

    def refresh(self) -> bool:
        """Follow a promotion or a rollback. If there was none, only the registry's log is read.

        Returns
        -------
        bool
            Whether the version changed.

        Raises
        ------
        InputError, OSError
            If the registry or the new version cannot be read. The old one then stays in use.
        """
        with self._lock:
            version = self._promoted()
            changed = version != self.version
            if changed:
                self._current = self._open(version)
            return changed

    def score(self, row: Mapping[str, Any]) -> RowScore:
        """Score one row with the version in use.

        Parameters
        ----------
        row : mapping
            As for `Scorer.score`.

        Returns
        -------
        RowScore
            `prediction`, `lower`, `upper` and `depth`.
        """
        return self._current[1].score(row)

    def score_many(self, rows: Iterable[Mapping[str, Any]]) -> list[RowScore]:
        """Score several rows with the version in use.

        Parameters
        ----------
        rows : iterable of mappings
            As for `Scorer.score_many`.

        Returns
        -------
        list of RowScore
            One for each row, in their order.
        """
        return self._current[1].score_many(rows)

    def _promoted(self) -> str:
        if not is_registry(self._store, self._path):
            raise InputError(
                f"{self._path} is not a registry; for a model, use load(path).scorer()"
            )
        return current_version(self._store, self._path)

    def _open(self, version: str) -> tuple[str, Scorer]:
        model = load(self._store.join(self._path, VERSIONS, version))
        return version, model.scorer(**self._keywords)
