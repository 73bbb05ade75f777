"""Drawing perturbations from a static covariance."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Array, Arrays, is_lazy
from xda._settings import whole
from xda.conventions._registry import layout_of
from xda.covariance._bind import Factored, Static, bind_static, covered
from xda.covariance._make import as_named_dataset
from xda.covariance._spectrum import Spectrum
from xda.covariance._waves import Waves, draw_waves
from xda.geometry._layout import Field, Layout
from xda.geometry._roles import Ensemble
from xda.geometry._space import MissingAxes, on_meridian
from xda.localization._weighting import Weighting

# A localized draw is a mixture of the samples times a random field. That has the right
# covariance but heavy tails, so a few are added.
_PRODUCTS = 4
_POINTS_AT_ONCE = 4096


class Recipe(NamedTuple):
    """The random numbers of a set of draws from a factored covariance."""

    mixture: np.ndarray  # on (product, member, sample)
    waves: Waves | None
    weighting: Weighting


def draws(
    static: Static, layout: Layout, like: Arrays, rng: np.random.Generator
) -> dict[Hashable, Array]:
    """Draw from N(0, B) for each member, for B's variables; lazily beside dask arrays."""
    members = layout.members
    if isinstance(static, Spectrum):
        arrays = static.on_state(static.draw(rng, members))
        return {name: arrays[name] for name in covered(static)}
    count, local = len(next(iter(static.arrays.values()))), not static.weighting.is_global
    products = _PRODUCTS if local and count > 1 else 1
    mixture = (
        rng.standard_normal((products, members, count)) if count > 1 else np.ones((1, members, 1))
    )
    # The variables take their random numbers by name, so that the Dataset's order has no effect.
    order = [layout.fields[name].number for name in sorted(layout.fields, key=str)]
    waves = (
        draw_waves(_among_covered(static, layout), order, products * members, rng)
        if local
        else None
    )
    recipe = Recipe(mixture * np.sqrt(static.weight / products), waves, static.weighting)
    return {
        name: _on_field(
            recipe,
            layout.fields[name],
            [E, *([layout.heights[name]] if name in layout.heights else [])],
            like[name],
        )
        for name, E in static.arrays.items()
    }


def _among_covered(static: Factored, layout: Layout) -> Weighting:
    """Keep the variables that B lacks out of the correlations between those that it has."""
    if (factors := static.weighting.factors) is None:
        return static.weighting
    is_covered = np.array([name in static.arrays for name in layout.fields])
    among = np.where(np.outer(is_covered, is_covered), factors, np.eye(len(factors)))
    return replace(static.weighting, factors=among)


def _on_field(recipe: Recipe, field: Field, arrays: list[Array], like: Array) -> Array:
    ndim = len(field.grid.shape)
    if not any(map(is_lazy, [like, *arrays])):
        return _draw_block((recipe, field), None, *arrays)
    import dask.array

    source = dask.array.asarray(like if is_lazy(like) else arrays[0])
    wanted = (*(-1,) * (like.ndim - ndim), *source.chunks[like.ndim - ndim :])
    chunked = [dask.array.asarray(array).rechunk(wanted) for array in arrays]
    node = dask.delayed(_Opaque((recipe, field)), traverse=False)
    chunks = ((len(like),), *chunked[0].chunks[1:])
    lazy = dask.array.map_blocks(
        _draw_chunk, *chunked, job=node, chunks=chunks, meta=np.empty((0,) * like.ndim, field.dtype)
    )
    return lazy if is_lazy(like) else lazy.compute()


class _Opaque:
    """Keeps dask from looking inside tuples."""

    def __init__(self, content: tuple[Recipe, Field]) -> None:
        self.content = content


def _draw_chunk(
    *arrays: np.ndarray,
    job: _Opaque,
    block_info: Mapping[int, Mapping[str, list[tuple[int, int]]]] = {},
) -> np.ndarray:
    return _draw_block(job.content, [low for low, _ in block_info[0]["array-location"]], *arrays)


def _draw_block(
    job: tuple[Recipe, Field],
    corner: Sequence[int] | None,
    E: np.ndarray,
    heights: np.ndarray | None = None,
) -> np.ndarray:
    (mixture, waves, weighting), field = job
    first, layers = E.ndim - len(field.grid.shape), len(field.z)
    flat = np.nan_to_num(E.reshape(len(E), layers, -1))
    window = [
        np.arange(size) + (corner[first + i] if corner else 0)
        for i, size in enumerate(E.shape[first:])
    ]
    index = np.arange(1)
    for along, size in zip(window, field.grid.shape, strict=True):
        index = (index[:, None] * size + along).ravel()
    out = np.empty((mixture.shape[1], layers, len(index)), field.dtype)
    for start in range(0, len(index), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        values = np.tensordot(mixture, flat[..., part], 1)
        if waves is not None:
            z = field.z[:, None] if heights is None else heights.reshape(layers, -1)[:, part]
            xyz, z = field.grid.points(index[part]), weighting.level(z, field.number)
            xyz = on_meridian(xyz) if field.grid.lacks == MissingAxes.LONGITUDE else xyz
            values *= waves.at(xyz, z, field.t, field.number).reshape(values.shape)
        out[..., part] = values.sum(axis=0)
    return out.reshape(len(out), *E.shape[1:])


def sample(static: xr.Dataset, like: Ensemble, seed: int | None = None) -> Ensemble:
    """Draw perturbations of mean zero whose covariance is B.

    Parameters
    ----------
    static : Dataset
        B, from `from_samples`, `parametric` or `spectral`.
    like : Dataset or DataArray
        A state, or an ensemble, of which each member gets its own draw.
    seed : int, optional
        The same seed gives the same draws, whatever the chunks.

    Returns
    -------
    Dataset or DataArray
        The state variables of ``like``, lazy if they are. They are not centred over the members.
        Those that B does not cover are zero, and what is missing in ``like`` is missing here.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xda
    >>> like = xr.Dataset({"u": (("member", "x"), np.zeros((2000, 3)))}, {"x": [0.0, 1.0, 2.0]})
    >>> noise = xda.covariance.sample(xda.covariance.parametric({"u": 3}, 10), like, seed=0)
    >>> round(float(noise.u.std()))
    3
    """
    ds = as_named_dataset(like, "like")
    layout: Layout = layout_of(ds, ensemble=False)
    arrays = layout.arrays(ds)
    rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0))
    drawn = draws(bind_static(static, ds, layout, list(layout.fields)), layout, arrays, rng)
    name: Hashable
    variables = {}
    for name, array in arrays.items():
        values = np.where(np.isnan(array), np.nan, drawn.get(name, 0)).astype(array.dtype)
        dims = (layout.member, *layout.fields[name].sizes)
        variable = xr.Variable(dims, values) if layout.member else xr.Variable(dims[1:], values[0])
        units = {key: value for key, value in ds[name].attrs.items() if key == "units"}
        variables[name] = ds[name].dims, variable.transpose(*ds[name].dims).data, units
    result = xr.Dataset(variables, ds.coords)
    return result[like.name] if isinstance(like, xr.DataArray) else result
