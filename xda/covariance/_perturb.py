"""A first ensemble from one state."""

import numpy as np
import xarray as xr

from xda._settings import whole
from xda.conventions._registry import layout_of
from xda.covariance._bind import bind_static
from xda.covariance._make import as_named_dataset
from xda.covariance._sample import draws
from xda.geometry._names import role_of
from xda.geometry._roles import Ensemble

_MEMBER = {"standard_name": "realization", "units": "1"}


def perturb(ds: Ensemble, static: xr.Dataset, members: int, seed: int | None = None) -> Ensemble:
    """Make an ensemble about one state, with perturbations that are drawn from a covariance.

    The perturbations have the mean zero. They leave masked cells alone, and are cut off at the
    natural bounds of each quantity. Variables that the covariance lacks start alike in all members.

    Parameters
    ----------
    ds : Dataset or DataArray
        The state, without a member dimension. If it is lazy, so is the ensemble.
    static : Dataset
        The covariance of its errors, from `xda.covariance`.
    members : int
        The size of the ensemble.
    seed : int, optional
        The same seed gives the same ensemble, whatever the chunks.

    Returns
    -------
    Dataset or DataArray
        The ensemble, on the new dimension ``member``.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> state = xr.Dataset({"u": ("x", [1.0, 2.0, 3.0])}, {"x": [0.0, 1.0, 2.0]})
    >>> ensemble = state.da.perturb(xda.covariance.parametric({"u": 0.5}, 10), members=20)
    >>> ensemble.u.mean("member").round(9).values.tolist()
    [1.0, 2.0, 3.0]
    """
    state = as_named_dataset(ds, "ds")
    single, count = layout_of(state, ensemble=False), whole("members", members, 2)
    if single.member is not None:
        raise ValueError(
            f"The state already has members, on {single.member!r}. Select one, such as "
            f"ds.isel({single.member}=0, drop=True), or add xda.covariance.sample(static, ds)."
        )
    # A label that the one state has as a member of another ensemble no longer holds.
    labels = [n for n, v in state.variables.items() if role_of(n, v.attrs)[0] == "member"]
    ensemble = state.drop_vars(labels)
    for name in single.fields:
        own = state.variables[name]
        copies = own.set_dims({"member": count, **own.sizes})
        ensemble[name] = copies.copy(deep=True) if own.chunks is None else copies
    ensemble = ensemble.assign_coords(member=("member", np.arange(count), _MEMBER))
    layout = layout_of(ensemble)
    arrays = layout.arrays(ensemble)
    rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0))
    bound = bind_static(static, ensemble, layout, list(layout.fields))
    for name, noise in draws(bound, layout, arrays, rng).items():
        before = arrays[name]
        low, high = layout.fields[name].rules.bounds or (-np.inf, np.inf)
        # A value that the model itself has put beyond a bound only stays from going further.
        moved = before + noise - noise.mean(axis=0)
        moved = np.minimum(np.maximum(moved, np.minimum(before, low)), np.maximum(before, high))
        ensemble[name] = layout.variable(ensemble, name, moved.astype(before.dtype))
    return ensemble[ds.name] if isinstance(ds, xr.DataArray) else ensemble
