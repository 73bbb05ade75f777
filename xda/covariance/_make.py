"""Building the three kinds of static covariance."""

import json
from collections.abc import Hashable, Mapping
from numbers import Real

import numpy as np
import xarray as xr

from xda._messages import suggestion
from xda._settings import to_json
from xda._version import FORMAT, VERSION
from xda.conventions._registry import layout_of
from xda.covariance._spectrum import estimate
from xda.geometry._layout import Layout
from xda.geometry._roles import identify
from xda.io.write._cf import as_cf
from xda.localization._localization import Localization, as_localization
from xda.localization._tapers import Length, Taper

SAMPLE = "sample"


def as_named_dataset(data: object, keyword: str) -> xr.Dataset:
    """Accept a Dataset, or a DataArray that has a name."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        return data.to_dataset()
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"{keyword} is a {type(data).__name__}. Give a Dataset, or a DataArray named "
            "as in the state."
        )
    return data


def _inventory(data: object, dim: Hashable) -> tuple[xr.Dataset, Layout]:
    """Return the samples' variables on the dimension "sample", without what varies along it."""
    ds = as_named_dataset(data, "ds")
    if dim not in ds.dims:
        raise ValueError(
            f"dim={dim!r} is not a dimension of the samples. {suggestion(dim, ds.dims)}"
        )
    if ds.sizes[dim] < 2:
        raise ValueError(
            f"dim={dim!r} has size {ds.sizes[dim]}. A covariance needs at least 2 samples."
        )
    layout = layout_of(identify(ds, member=dim))
    along = [
        name for name, v in ds.variables.items() if dim in v.dims and name not in layout.fields
    ]
    ds = ds.drop_vars(along)
    return (ds if dim == SAMPLE else ds.rename_dims({dim: SAMPLE})), layout


def _described(like: xr.Variable, meaning: str, name: Hashable) -> dict[str, object]:
    """Keep the attributes that still hold for a deviation."""
    kept = {key: like.attrs[key] for key in ("units", "grid_mapping") if key in like.attrs}
    return {"long_name": f"{meaning} of {name}", **kept}


def _covariance(ds: xr.Dataset, kind: str, **attrs: object) -> xr.Dataset:
    for value in attrs.values():
        if isinstance(value, Localization) and value.varying:
            raise ValueError(
                f"A static covariance is tapered by distances alone, and {value!r} has "
                f"{' and '.join(value.varying)}. Give that to the filter's localization= instead."
            )
    ds = ds.copy()
    ds.attrs = {
        "title": "Static covariance",
        "history": f"Made by xda {VERSION}",
        "xda_format": FORMAT,
        "xda_covariance": kind,
        **{f"xda_{name}": json.dumps(to_json(value)) for name, value in attrs.items()},
    }
    return as_cf(ds)


def from_samples(
    ds: xr.Dataset | xr.DataArray,
    dim: Hashable,
    localization: Localization | Taper | Length | None = None,
) -> xr.Dataset:
    """Make B = ρ∘(E Eᵀ)/(n − 1) from an inventory of n errors, differences or states.

    Parameters
    ----------
    ds : Dataset or DataArray
        The samples, on the state's grid and in its units. Dask arrays stay lazy. Their mean is
        removed, and a value that is missing in some samples counts as the mean in those.
    dim : str
        The dimension along which they lie.
    localization : length, taper or Localization, optional
        ρ, between model points.

    Returns
    -------
    Dataset
        The deviations E, on the dimension ``sample``.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> days = xr.Dataset({"u": (("day", "x"), [[1.0, 4.0], [3.0, 0.0]])}, {"x": [0.0, 1.0]})
    >>> xda.covariance.from_samples(days, "day").u.values.tolist()
    [[-1.0, 2.0], [1.0, -2.0]]
    """
    localization = as_localization(localization)
    samples, layout = _inventory(ds, dim)
    deviations = {}
    for name, field in layout.fields.items():
        variable = samples.variables[name]
        if name in layout.masks:
            sizes = {SAMPLE: layout.masks[name].shape[0], **field.sizes}
            mask = xr.Variable(tuple(sizes), layout.masks[name])
            variable = variable.where(
                mask.squeeze(SAMPLE) if sizes[SAMPLE] == 1 else mask
            ).transpose(*variable.dims)
        count = variable.notnull().sum(SAMPLE)
        mean = variable.sum(SAMPLE, dtype=float) / count.where(count > 1)
        deviation = (variable.fillna(mean) - mean).astype(variable.dtype).transpose(*variable.dims)
        deviations[name] = (
            deviation.dims,
            deviation.data,
            _described(samples.variables[name], "sampled deviation", name),
        )
    return _covariance(samples.assign(deviations), "samples", localization=localization)


def parametric(
    std: Mapping[str, float | xr.DataArray] | xr.Dataset | xr.DataArray,
    correlation: Localization | Taper | Length,
) -> xr.Dataset:
    """Make B = σ C σ from standard deviations and a correlation function.

    Parameters
    ----------
    std : mapping or Dataset
        By variable, a number or a DataArray on any of the state's dimensions, in its units.
    correlation : length, taper or Localization
        C. A state with levels needs ``Localization(horizontal, vertical=...)``. Different
        variables are uncorrelated, unless its ``variables=`` gives a pair's correlation.

    Returns
    -------
    Dataset
        The standard deviations, with the correlation as an attribute.

    Examples
    --------
    >>> import xda
    >>> static = xda.covariance.parametric({"t2m": 1.5}, xda.Gaussian("150 km"))
    >>> float(static.t2m)
    1.5
    """
    stated = as_localization(correlation, "correlation")
    if stated.horizontal is None:
        raise ValueError(
            f"correlation={correlation!r} has no horizontal length. Give one, such as "
            'xda.Gaussian("150 km").'
        )
    if isinstance(std, Mapping) and not isinstance(std, xr.Dataset):
        if not std or not all(isinstance(value, Real | xr.DataArray) for value in std.values()):
            raise TypeError(
                f"std={std!r} will not do. Map each variable to a number or a DataArray."
            )
        std = xr.Dataset(dict(std))
    ds = as_named_dataset(std, "std")
    names = [
        name
        for name, variable in ds.data_vars.items()
        if variable.dtype.kind in "fiu" and "grid_mapping_name" not in variable.attrs
    ]
    for name in names:
        if bool((ds[name] < 0).any() | np.isinf(ds[name]).any()):
            raise ValueError(
                f"std[{name!r}] has the value {float(ds[name].min()):g}. Give finite values "
                "of at least 0."
            )
    for (a, b), value in (stated.variables or {}).items():
        if (stated.variables or {}).get((b, a), value) != value or (a == b and value != 1):
            raise ValueError(
                f"correlation has variables={stated.variables}, which is no correlation. Give each "
                "pair of different variables once."
            )
    variables = {
        name: (
            ds[name].dims,
            ds[name].data.astype(float),
            _described(ds.variables[name], "error standard deviation", name),
        )
        for name in names
    }
    return _covariance(ds.assign(variables), "parametric", localization=stated)


def spectral(ds: xr.Dataset | xr.DataArray, dim: Hashable) -> xr.Dataset:
    """Make a B that is diagonal in horizontal wavenumber (Hamill and Snyder 2000).

    It is the samples' covariance averaged over all horizontal shifts. At each wavenumber it keeps
    the covariances between all levels and variables, with their phase, so that balance survives.
    An axis that does not wrap, such as the one across a channel, is padded with zeros to twice its
    length, which weighs a lag of m points out of n by 1 − m/n.

    Parameters
    ----------
    ds : Dataset or DataArray
        The samples, without missing values, all on one evenly spaced rectilinear grid.
    dim : str
        The dimension along which they lie.

    Returns
    -------
    Dataset
        A square root of the covariance at each wavenumber. It is held in memory, and has
        (levels × variables)² values for each grid point.
    """
    samples, layout = _inventory(ds, dim)
    arrays = {
        name: field.arrange(samples.variables[name], SAMPLE)
        for name, field in layout.fields.items()
    }
    roots, lengths = estimate(layout, arrays)
    variables = {}
    for name, root in roots.items():
        dims = ("part", "mode", *layout.fields[name].layers, *(f"wavenumber_{d}" for d in lengths))
        variables[name] = (
            dims,
            np.stack([root.real, root.imag]),
            _described(
                samples.variables[name], "real and imaginary part of the spectral root", name
            ),
        )
    shape = {str(d): [samples.sizes[d], length] for d, length in lengths.items()}
    return _covariance(
        samples.drop_vars(list(roots)).assign(variables), "spectral", transform=shape
    )
