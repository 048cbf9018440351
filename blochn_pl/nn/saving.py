"""The version of a pickled module. Format 1 has no such mark."""

from typing import Any

PICKLE_VERSION = 2


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    return state | {"_pickle_version": PICKLE_VERSION}


def pop_version(state: dict[str, Any], owner: object) -> int:
    version = state.pop("_pickle_version", 1)
    if version > PICKLE_VERSION:
        raise RuntimeError(
            f"This {type(owner).__name__} was saved in format {version}, and this blochn_pl reads "
            f"up to {PICKLE_VERSION}. Upgrade blochn_pl."
        )
    return version
