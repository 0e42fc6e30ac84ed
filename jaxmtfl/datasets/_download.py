"""Fetching a data set's files into the user's cache."""

from collections.abc import Mapping
from pathlib import Path

_RETRIES = 2


def download(name: str, url: str, sha256: Mapping[str, str | None], advice: str) -> list[Path]:
    """The cached files, each fetched if it is absent or has another checksum."""
    import pooch  # slow to import, and seldom needed

    folder = pooch.os_cache("jaxmtfl")
    cache = pooch.create(
        folder, url, env="JAXMTFL_CACHE", registry=sha256, retry_if_failed=_RETRIES
    )
    try:
        return [Path(cache.fetch(file)) for file in sha256]
    except (OSError, ValueError) as error:  # pooch raises ValueError for a wrong checksum
        raise OSError(f"Could not download {name} ({error}). {advice}") from error
