"""The connectivity that a UGRID mesh gives to its points."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from xda.geometry._axes import Coordinate
from xda.geometry._mesh import Pair, Unstructured
from xda.geometry._names import reference, role_of
from xda.geometry._space import on_sphere

Variables = Mapping[Hashable, xr.Variable]


def topologies(variables: Variables) -> Iterator[xr.Variable]:
    """Yield the variables that describe UGRID meshes."""
    return (v for v in variables.values() if v.attrs.get("cf_role") == "mesh_topology")


def mesh_coordinates(variables: Variables, mesh: xr.Variable, place: str) -> dict[str, Hashable]:
    """Name, by role, the coordinates of a mesh's nodes, edges or faces."""
    names = [n for n in reference(mesh, f"{place}_coordinates").split() if n in variables]
    roles = {role_of(n, variables[n].attrs)[0]: n for n in names}
    for pair in (("latitude", "longitude"), ("x", "y")):
        if set(pair) <= set(roles):
            return {role: roles[role] for role in pair}
    return dict(zip("xy", names, strict=False)) if len(names) >= 2 else {}


def _node_lists(
    variables: Variables, mesh: xr.Variable, place: str, member: Hashable | None
) -> tuple[xr.Variable, Pair] | None:
    """Return the nodes of each face or edge, padded with -1, and the nodes' coordinates."""
    names, first = mesh_coordinates(variables, mesh, "node"), {member: 0}
    if not names or (table := _table(variables, mesh, place, member)) is None:
        return None
    nodes = {r: (n, variables[n].isel(first, missing_dims="ignore")) for r, n in names.items()}
    if table.values.max(initial=0) >= next(iter(nodes.values()))[1].size:
        return None  # some nodes have been left out
    return table, nodes


def _table(
    variables: Variables,
    mesh: xr.Variable,
    place: str,
    member: Hashable | None,
    outside: float = np.inf,
) -> xr.Variable | None:
    """Return a table with a row for each face or edge, counted from 0 and padded with -1.

    The number ``outside``, which follows that of the last node, stands for one beyond the domain.
    """
    table = variables.get(reference(mesh, f"{place}_node_connectivity"))
    if table is None or (table := table.isel({member: 0}, missing_dims="ignore")).ndim != 2:
        return None
    if table.dims[1] == mesh.attrs.get(f"{place}_dimension") or (
        table.shape[0] <= 4 < table.shape[1] - 8  # transposed without saying so
    ):
        table = table.T
    values = table.values
    given = (values >= 0) & (values != table.attrs.get("_FillValue", -1))
    index = np.where(given, values - int(table.attrs.get("start_index", 0)), -1).astype(np.int32)
    if index.max(initial=0) > outside:
        return None  # some nodes have been left out
    return xr.Variable(table.dims, np.where(index < outside, index.clip(-1), -1))


def connections(
    variables: Variables, sizes: Mapping[Hashable, int], member: Hashable | None
) -> Iterator[tuple[Hashable, xr.Variable]]:
    """Yield the dimension of each mesh's nodes, with the nodes of its faces and of its edges."""
    for mesh in topologies(variables):
        for place in ("face", "edge"):
            if found := _node_lists(variables, mesh, place, member):
                yield next(iter(found[1].values()))[1].dims[0], found[0]
            elif (dim := mesh.attrs.get("node_dimension")) in sizes:
                table = _table(variables, mesh, place, member, sizes[dim])
                if table is not None:
                    yield dim, table


def centres(variables: Variables, dims: Sequence[Hashable], member: Hashable | None) -> Pair | None:
    """Place the faces or edges along one of some dimensions at the mean of their nodes."""
    for mesh in topologies(variables):
        for place in ("face", "edge"):
            found = _node_lists(variables, mesh, place, member)
            if found and found[0].dims[0] in dims:
                return _means(*found)
    return None


def _means(table: xr.Variable, nodes: Pair) -> Pair:
    values = [Coordinate.of(n, v, role).convert(n, v) for role, (n, v) in nodes.items()]
    geographic, index = "latitude" in nodes, table.values
    points = on_sphere(*values) if geographic else np.column_stack(values)
    given = (index >= 0)[..., None]
    with np.errstate(invalid="ignore"):
        means = (np.where(given, points[index], 0).sum(axis=1) / given.sum(axis=1)).T
    if geographic:
        x, y, z = means
        means = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    return {
        role: (name, xr.Variable(table.dims[:1], mean, {} if geographic else variable.attrs))
        for mean, (role, (name, variable)) in zip(means, nodes.items(), strict=True)
    }


def unstructured(
    pair: Pair, order: Sequence[Hashable], variables: Variables, member: Hashable | None
) -> Unstructured:
    """Make a grid of some points, with the connectivity that the Dataset has for them."""
    _, points = next(iter(pair.values()))
    for mesh in topologies(variables):
        if found := _node_lists(variables, mesh, "face", member):
            table, nodes = found
            faces, node_dims = table.values, next(iter(nodes.values()))[1].dims
            if points.dims == node_dims:
                return Unstructured(pair, order, faces)
            if points.dims == table.dims[:1] and set(nodes) == set(pair):
                return Unstructured(pair, order, faces, Unstructured(nodes, node_dims, faces))
            edges = _node_lists(variables, mesh, "edge", member)
            if edges and points.dims == edges[0].dims[:1] and set(nodes) == set(pair):
                return Unstructured(pair, order, None, Unstructured(nodes, node_dims, faces))
        # A mesh may name only the dimension of its nodes. On a plane it is not used then, because
        # its faces may wrap from one side to the other.
        elif points.dims == (mesh.attrs.get("node_dimension"),) and "latitude" in pair:
            rows = _table(variables, mesh, "face", member, points.size)
            if rows is not None:
                return Unstructured(pair, order, rows.values[(rows.values >= 0).all(axis=1)])
    return Unstructured(pair, order)
