"""What a convention is: a table of facts about a model, and the function that applies it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field

import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.geometry._names import BOUNDS, LEFT_ALONE, MISSING_GRID


@dataclass(frozen=True, eq=False)
class Convention:
    """The way in which one model names and arranges its files, translated into CF terms.

    xda reads positions, levels, masks and units from the description. It reads the state's values
    from the user's Dataset, which keeps the model's own names and attributes. A *pattern* is a
    regular expression for a whole name. The tables never replace what a file states itself.

    Parameters
    ----------
    name : str
        The model's name, which ``ds.da.describe()`` shows.
    recognises : callable
        ``recognises(ds)`` tells whether a Dataset comes from this model. It is called in every
        analysis, so it should look only at names and attributes.
    describe : callable, optional
        For what the tables cannot say. ``describe(ds)`` is given a shallow copy before they are
        applied, and returns it with CF metadata. It must not write into the arrays, nor remove a
        variable or change its dimensions. It may do the following.

        - Set CF attributes, such as ``standard_name``, ``units``, ``axis``, ``positive``,
          ``coordinates``, ``formula_terms``, ``grid_mapping`` and ``cell_measures``.
        - Add positions, a UGRID ``mesh_topology``, or an SGRID ``grid_topology``.
        - Add a field that it computes from others, with the standard name ``air_pressure``,
          ``altitude`` or ``depth``. xda averages it over the members, and moves it to staggered
          points. Its ``comment`` says where it comes from.
        - Give a ``sea_binary_mask`` or ``land_binary_mask`` the attribute ``xda_applies_to``, which
          lists the variables that it masks, or is ``"*"`` for all.
        - Add the angle from the east to the grid's x axis, with the standard name
          ``angle_of_rotation_from_east_to_x``.
        - Make a variable a coordinate, so that it is neither observed nor analysed.
        - Set the attributes ``xda_left_alone``, ``xda_bounds``, ``xda_goes_with``, ``xda_offset``
          and ``xda_layers``, which the manual explains under "Describing another model".
    quantities : mapping
        The standard name and the units of each variable. A key may list several names, of which the
        first that the Dataset has is meant.
    roles : mapping
        The pattern of the coordinates in each role: ``"latitude"``, ``"longitude"``, ``"x"``,
        ``"y"`` or ``"vertical"``.
    bounds : mapping
        For each pattern, the least and the greatest value from which the model can start.
    left_alone : mapping
        For each reason, the pattern of the variables that are analysed only on request.
    together : tuple of str
        The patterns of variables that must be analysed together.
    sea_mask : str
        The pattern of the masks that are positive in water. Each applies to all on its dimensions.
    faces, levels : str
        The staggered dimensions, as SGRID's ``face_dimensions`` and ``vertical_dimensions``.
    needs : mapping
        For the pattern of a variable that may be in a grid file, a sentence that says which file
        to give. It is shown if the Dataset has no such variable.

    Examples
    --------
    >>> shelf = Convention(
    ...     "Shelf",
    ...     lambda ds: ds.attrs.get("source") == "Shelf",
    ...     roles={"latitude": "phi", "longitude": "lam"},
    ...     quantities={"heat": ("sea_water_temperature", "degC")},
    ...     sea_mask="wet",
    ... )
    """

    name: str
    recognises: Callable[[xr.Dataset], bool]
    describe: Callable[[xr.Dataset], xr.Dataset] = lambda ds: ds
    _: KW_ONLY
    quantities: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    roles: Mapping[str, str] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    left_alone: Mapping[str, str] = field(default_factory=dict)
    together: tuple[str, ...] = ()
    sea_mask: str = ""
    faces: str = ""
    levels: str = ""
    needs: Mapping[str, str] = field(default_factory=dict)


def apply_tables(convention: Convention, ds: xr.Dataset) -> None:
    """Write a convention's tables into the attributes of a Dataset, in place."""
    cf.set_roles(ds, convention.roles)
    cf.set_quantities(ds, convention.quantities)
    cf.set_attribute(ds, BOUNDS, convention.bounds)
    cf.set_attribute(ds, LEFT_ALONE, {p: reason for reason, p in convention.left_alone.items()})
    cf.set_together(ds, *convention.together)
    for name in cf.named(ds, convention.sea_mask):
        cf.add_mask(ds, name, cf.fixed(ds, name) > 0)
    if convention.faces or convention.levels:
        vertical = convention.roles.get("vertical", "")
        cf.add_staggering(ds, convention.faces, convention.levels, vertical)
    for pattern, advice in convention.needs.items():
        if not cf.named(ds, pattern):
            ds.attrs.setdefault(MISSING_GRID, advice)
