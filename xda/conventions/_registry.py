"""The known conventions, and the way through them from a model's own files to their geometry."""

from collections.abc import Hashable

import xarray as xr

from xda._extensions import load_extensions
from xda._messages import suggestion
from xda.conventions._cam import CAM
from xda.conventions._common import COMMON
from xda.conventions._convention import Convention, apply_tables, leave_others_alone
from xda.conventions._delft3d import DELFT3D
from xda.conventions._fesom import FESOM2
from xda.conventions._fv3 import FV3
from xda.conventions._fvcom import FVCOM
from xda.conventions._mitgcm import MITGCM
from xda.conventions._mom import MOM5, MOM6
from xda.conventions._mpas import MPAS
from xda.conventions._nemo import NEMO
from xda.conventions._roms import CROCO, ROMS
from xda.conventions._schism import SCHISM
from xda.conventions._wrf import NOAH_MP, WRF
from xda.geometry._discover import Discovery
from xda.geometry._layout import Layout, read_layout
from xda.geometry._names import ADDED
from xda.geometry._roles import member_dimension

#: The global attribute that names a Dataset's convention, where the user has given it.
CONVENTION_ATTRIBUTE = "xda_convention"

_CONVENTIONS: dict[str, Convention] = {}


def register_convention(convention: Convention) -> Convention:
    """Make a model's convention known to every function that reads a state.

    Every convention that recognises a Dataset describes it, starting with the one that was
    registered last. The built-in ones never replace a standard name that is already there.

    Parameters
    ----------
    convention : Convention
        It replaces an earlier convention of the same name, so a notebook's cell can be run again.

    Returns
    -------
    Convention
        The same convention.
    """
    if not isinstance(convention, Convention):
        raise TypeError(
            f"convention={convention!r} will not do. Give Convention(name, recognises, describe)."
        )
    _CONVENTIONS[convention.name] = convention
    return convention


_OCEANS = (MOM5, MOM6, NEMO, ROMS, CROCO, MITGCM, FVCOM, SCHISM, FESOM2, DELFT3D)
for _built_in in (COMMON, *_OCEANS, MPAS, FV3, CAM, NOAH_MP, WRF):
    register_convention(_built_in)


def convention_named(name: object) -> Convention:
    """Look up a convention by its name, in upper or lower case."""
    load_extensions()
    known = {key.lower(): c for key, c in _CONVENTIONS.items() if c is not COMMON}
    if not isinstance(name, str) or name.lower() not in known:
        names = [convention.name for convention in known.values()]
        raise ValueError(
            f"convention={name!r} is not known. {suggestion(name, names)} "
            "Describe another model with xda.extend.register_convention."
        )
    return known[name.lower()]


def conventions_of(ds: xr.Dataset) -> list[Convention]:
    """List the conventions that recognise a Dataset, in the order in which they describe it."""
    load_extensions()
    if CONVENTION_ATTRIBUTE in ds.attrs:
        named = convention_named(ds.attrs[CONVENTION_ATTRIBUTE])
        return [named, COMMON] if COMMON.recognises(ds) else [named]
    return [c for c in reversed(_CONVENTIONS.values()) if c.recognises(ds)]


def described(ds: xr.Dataset) -> xr.Dataset:
    """Return a Dataset in CF terms. One that no convention recognises is returned as it is."""
    conventions = conventions_of(ds)
    for convention in conventions:
        ds = _described_by(convention, ds)
    leave_others_alone(conventions, ds)
    return ds


def _described_by(convention: Convention, ds: xr.Dataset) -> xr.Dataset:
    """Apply one convention to a copy, check the result, and mark the variables that it added."""
    result = convention.describe(ds.copy())
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"The convention {convention.name!r} returned {type(result).__name__} from describe. "
            "It must return the Dataset."
        )
    for name, variable in ds.data_vars.variables.items():
        kept = result.variables.get(name)
        if name not in result.coords and (kept is None or kept.sizes != variable.sizes):
            raise ValueError(
                f"The convention {convention.name!r} removed {name!r} or changed its dimensions. "
                "To keep a variable from being analysed, make it a coordinate with set_coords."
            )
    result = result.copy()
    apply_tables(convention, result)
    added = [name for name in result.variables if name not in ds.variables]
    if added:
        result = result.set_coords(added).copy()
        for name in added:
            result.variables[name].attrs[ADDED] = 1
    return result


def described_without_fields(ds: xr.Dataset) -> xr.Dataset:
    """Describe only the variables of up to two dimensions, so that no large field is read."""
    if not conventions_of(ds):
        return ds
    fields = [name for name, v in ds.variables.items() if sum(size > 1 for size in v.shape) > 2]
    small = described(ds.drop_vars(fields))
    return small.assign({name: ds.variables[name] for name in fields})


def _is_of_model(ds: xr.Dataset) -> bool:
    return any(convention is not COMMON for convention in conventions_of(ds))


def discover(ds: xr.Dataset, member: Hashable | None) -> Discovery:
    """Prepare to find the geometry of single variables, without needing that of all the others."""
    return Discovery(described(ds), member, _is_of_model(ds))


def layout_of(ds: xr.Dataset, *, ensemble: bool = True) -> Layout:
    """Find the state variables and their geometry, in an ensemble or else in a single state."""
    if not conventions_of(ds):
        return read_layout(ds, ensemble=ensemble)
    # A copy does not share xarray's cache of an open file. The state is about to be searched for
    # fill values, so it is read into the user's Dataset first, and thus only once.
    member = member_dimension(ds)
    for variable in ds.data_vars.variables.values():
        if (
            variable.chunks is None
            and variable.dtype.kind == "f"
            and member in (None, *variable.dims)
        ):
            variable.to_numpy()
    return read_layout(described(ds), ensemble=ensemble, is_of_model=_is_of_model(ds))
