"""Zarr stores at URLs, which fsspec reaches. Credentials come from its own configuration."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import xarray as xr

from xda._arrays import Attributes
from xda._version import check_format


def is_url(path: object) -> bool:
    """Tell whether a path is a URL, such as ``s3://bucket/prior.zarr``."""
    return isinstance(path, str) and "://" in path


def expand_url(url: str, options: Attributes | None) -> list[str]:
    """List the stores that a URL with ``*`` stands for, with ``m10`` after ``m9``."""
    import fsspec

    if "*" not in url:
        return [url]
    system, pattern = fsspec.core.url_to_fs(url, **(options or {}))
    system.invalidate_cache()
    if not (found := [system.unstrip_protocol(path) for path in system.glob(pattern)]):
        raise FileNotFoundError(f"paths={url!r} matches no Zarr store. Check the spelling.")
    return sorted(found, key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(20), name))


def open_url(url: str, kwargs: Attributes) -> xr.Dataset:
    """Open a Zarr store lazily, without dask."""

    def opened(consolidated: bool) -> xr.Dataset:
        options: Attributes = {"engine": "zarr", "cache": False, "consolidated": consolidated}
        return xr.open_dataset(url, **{**options, **kwargs})

    try:
        try:  # a web server cannot list a store's variables, so its consolidated list comes first
            ds = opened(consolidated=True)
        except (KeyError, ValueError):
            ds = opened(consolidated=False)
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"paths has {url!r}, where there is no Zarr store, or one whose writing was not "
            "finished. Remove such a store, and write it again. Only Zarr opens from a URL; copy "
            "netCDF and GRIB files to a local folder."
        ) from error
    check_format(ds.attrs, url)
    return ds


def check_free(urls: Sequence[str]) -> None:
    """Refuse to replace a store. An object store cannot rename, and the store may be the prior."""
    import fsspec

    for url in urls:
        system, path = fsspec.core.url_to_fs(url)
        system.invalidate_cache()
        if system.exists(path):
            raise FileExistsError(f"path={url!r} exists. Remove it first, or write to another URL.")


def upload(url: str, objects: Mapping[str, bytes]) -> None:
    """Put objects into a store, by their keys."""
    import fsspec

    system, path = fsspec.core.url_to_fs(url)
    system.pipe({f"{path}/{key}": content for key, content in objects.items()})


def remove(urls: Sequence[str]) -> None:
    """Remove the stores of a write that failed."""
    import fsspec

    for system, path in map(fsspec.core.url_to_fs, urls):
        with suppress(OSError):
            system.invalidate_cache()
            system.rm(path, recursive=True)
