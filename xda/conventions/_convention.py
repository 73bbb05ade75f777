"""What a convention is: a table of facts about a model, and the function that applies it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import xarray as xr

from xda.conventions import _cf_terms as cf
from xda.geometry._names import (
    BOUNDS,
    COLUMN_OF,
    LEFT_ALONE,
    MASKED_VALUE,
    MISSING_GRID,
    WHOLE_COLUMN,
)
from xda.geometry._roles import member_dimension
from xda.geometry._rules import partners_of, with_partners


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
        - Set xda's own attributes, which the notes below list.
    quantities : mapping
        The standard name and the units of each variable. A key may list several names, of which the
        first that the Dataset has is meant.
    roles : mapping
        The pattern of the coordinates in each role: ``"latitude"``, ``"longitude"``, ``"x"``,
        ``"y"`` or ``"vertical"``.
    bounds : mapping
        For each pattern, the least and the greatest value from which the model can start.
    analysed : str
        The pattern of the variables that the model steps from. Others are analysed only if they are
        partners of these, or if ``update=`` names them. By default all variables are analysed.
    together : mapping
        For the pattern of a copy or a diagnostic, that of the variables which it comes from. If the
        Dataset has the first, all are partners, and an analysis changes all or none.
    column_totals : mapping
        For a variable that is a sum over levels, the name of what is summed. For a mean, that name,
        a blank, and the name of the layers' thicknesses. Its increment is made from theirs.
    counts : str
        The pattern of counts, such as that of snow layers. Their partners are not analysed.
    thicknesses : str
        The pattern of layers whose sum follows the surface. They are not localized in the vertical.
    sea_mask : str
        The pattern of the masks that are positive in water. Each applies to all on its dimensions.
    land_mask, on_land, at_sea : str
        The names of a mask that is 1 on land, of which the first that the Dataset has is used, and
        the patterns of the variables that have values only on land, and only at sea.
    masked_values : mapping
        For each pattern, the number that the model stores in masked cells. Without the mask, an
        observation that reads that number in every member is an error.
    faces, levels : str
        The staggered dimensions, as SGRID's ``face_dimensions`` and ``vertical_dimensions``.
    needs : mapping
        For the pattern of a variable that may be in a grid file, a sentence that says which file
        to give. It is shown if the Dataset has no such variable.

    Notes
    -----
    These attributes of a variable say what CF has no words for.

    - ``xda_left_alone = "tendencies"``: it is analysed only if ``update=`` names it. The value is
      the reason that ``describe()`` shows.
    - ``xda_bounds = (0, np.inf)``: its natural bounds.
    - ``xda_goes_with = "tn tb"``: the variables that must be analysed together.
    - ``xda_column_of = "u dz"``: what it sums over levels and, for a mean, the thicknesses.
    - ``xda_offset = 300``: what the model subtracted from the quantity of its standard name.
    - ``xda_layers = "Layer"``: it is a thickness in metres or Pa, and depth or pressure is its sum
      along this dimension, from the top.

    Examples
    --------
    >>> shelf = Convention(
    ...     "Shelf",
    ...     lambda ds: ds.attrs.get("source") == "Shelf",
    ...     roles={"latitude": "phi", "longitude": "lam"},
    ...     quantities={"heat": ("sea_water_temperature", "degC")},
    ...     analysed="heat|salt|[uv]",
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
    analysed: str = ""
    together: Mapping[str, str] = field(default_factory=dict)
    column_totals: Mapping[str, str] = field(default_factory=dict)
    counts: str = ""
    thicknesses: str = ""
    sea_mask: str = ""
    land_mask: str = ""
    on_land: str = ""
    at_sea: str = ""
    masked_values: Mapping[str, float] = field(default_factory=dict)
    faces: str = ""
    levels: str = ""
    needs: Mapping[str, str] = field(default_factory=dict)


def apply_tables(convention: Convention, ds: xr.Dataset) -> None:
    """Write a convention's tables into the attributes of a Dataset, in place."""
    cf.set_roles(ds, convention.roles)
    cf.set_quantities(ds, convention.quantities)
    cf.set_attribute(ds, BOUNDS, convention.bounds)
    cf.set_attribute(ds, MASKED_VALUE, convention.masked_values)
    cf.set_attribute(ds, WHOLE_COLUMN, {convention.thicknesses: 1})
    cf.set_attribute(ds, COLUMN_OF, convention.column_totals)
    cf.set_together(ds, convention.together)
    for name, count in cf.named(ds, convention.counts).items():
        ds.coords[name] = count
        for variable in ds.data_vars.variables.values():
            if name in partners_of(variable):
                variable.attrs.setdefault(LEFT_ALONE, f"tied to {name}")
    for name in cf.named(ds, convention.sea_mask):
        cf.add_mask(ds, name, cf.fixed(ds, name) > 0)
    if source := cf.first_of(ds, convention.land_mask):
        is_land = cf.fixed(ds, source) == 1
        cf.add_mask(ds, source, is_land, cf.named(ds, convention.on_land))
        cf.add_mask(ds, f"{source}_at_sea", ~is_land, cf.named(ds, convention.at_sea))
    if convention.faces or convention.levels:
        vertical = convention.roles.get("vertical", "")
        cf.add_staggering(ds, convention.faces, convention.levels, vertical)
    for pattern, advice in convention.needs.items():
        if not cf.named(ds, pattern):
            ds.attrs.setdefault(MISSING_GRID, advice)


def leave_others_alone(conventions: Sequence[Convention], ds: xr.Dataset) -> None:
    """Mark, in place, the variables that a model does not step from."""
    patterns = [convention.analysed for convention in conventions if convention.analysed]
    if not patterns:
        return
    fields, member = ds.data_vars.variables, member_dimension(ds)
    listed = [name for name in cf.named(ds, "|".join(patterns)) if name in fields]
    is_grid_file = member is None and any(cf.named(ds, c.sea_mask) for c in conventions)
    if not listed and not is_grid_file:
        return  # these are other fields on the model's grid, from which it does not start
    chosen = with_partners(listed, lambda name: partners_of(fields[name]) if name in fields else ())
    for name, variable in fields.items():
        # What comes from a file has an encoding, and a parameter that the user added has none.
        is_parameter = variable.dims == (member,) and not variable.encoding
        if name not in chosen and not is_parameter:
            variable.attrs.setdefault(LEFT_ALONE, "auxiliary")
