"""The state pass: at once on numpy arrays, and as one task for each chunk on dask arrays."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from xda._arrays import Array, is_lazy
from xda._cluster import shared
from xda._progress import ADVICE
from xda.analysis._block import Block, Inputs, PostProcessing, Rows, Rules, total_of, update_block
from xda.analysis._chunks import Chunks, by_grid, horizontal_chunks, in_columns
from xda.analysis._increments import GIVEN, PRIOR, Increments, StateInput, StateOutput
from xda.geometry._grid import Grid
from xda.geometry._layout import Layout

Label = tuple[StateInput, Hashable]  # one variable of one input


class StatePass:
    """The variables to change, grouped by grid."""

    def __init__(self, layout: Layout, names: Sequence[Hashable]) -> None:
        self._rows = {grid: Rows.of(fields) for grid, fields in by_grid(layout, names).items()}
        self._blocks: dict[Grid, Block] = {}

    def run(
        self, inputs: Inputs, rules: Rules, post_processing: PostProcessing, advice: str = ""
    ) -> StateOutput:
        """Apply the rules to their inputs. The result is lazy where the prior is."""
        changed: dict[StateInput, dict[Hashable, Array]] = {key: {} for key in rules}
        counts, node = [], None
        for grid, rows in self._rows.items():
            own = {
                key: {name: array for name, array in arrays.items() if name in rows.first}
                for key, arrays in inputs.items()
            }
            if any(is_lazy(array) for arrays in own.values() for array in arrays.values()):
                import dask

                node = node or shared(rules, "xda-observations")
                output = _graph(grid, rows, rules, node, post_processing, own, advice)
                if not any(map(is_lazy, own[PRIOR].values())):
                    # Dask sees into lists, but would take the keys of the arrays for tasks.
                    arrays, total = dask.compute(list(output.arrays.values()), output.counts)
                    output = StateOutput(dict(zip(rules, arrays, strict=True)), total)
            else:
                if grid not in self._blocks:
                    self._blocks[grid] = Block.of(grid, [range(size) for size in grid.shape])
                block = self._blocks[grid]
                output = update_block(block, rows, rules, post_processing, own, threads=True)
            for key in rules:
                changed[key] |= output.arrays[key]
            counts.append(output.counts)
        return StateOutput(changed, total_of(counts))


def _select(
    window: list[range], grid: Grid, rules: Rules, parts: Sequence[Increments]
) -> tuple[Block, Rules]:
    block = Block.of(grid, window)
    return block, {key: rule.with_parts(parts, block.xyz) for key, rule in rules.items()}


def _points_of(grid: Grid, window: list[range]) -> np.ndarray:
    return Block.of(grid, window).xyz


def _update(
    rows: Rows,
    post_processing: PostProcessing,
    labels: list[Label],
    selected: tuple[Block, Rules],
    blocks: list[np.ndarray],
) -> StateOutput:
    inputs: dict[StateInput, dict[Hashable, Array]] = {}
    for (key, name), array in zip(labels, blocks, strict=True):
        inputs.setdefault(key, {})[name] = array
    block, rules = selected
    return update_block(block, rows, rules, post_processing, inputs)


def _array_of(key: StateInput, name: Hashable, output: StateOutput) -> np.ndarray:
    return output.arrays[key][name]


def _counts_of(output: StateOutput) -> np.ndarray:
    return np.asarray(output.counts)[None]


def _graph(
    grid: Grid,
    rows: Rows,
    rules: Rules,
    node: tuple[str, Mapping[Hashable, object]],
    post_processing: PostProcessing,
    inputs: Inputs,
    advice: str,
) -> StateOutput:
    """Build the graph. For each chunk, one task selects the observations and one updates it.

    ``node`` is the key and the graph of the rules, which all grids share.
    """
    import dask.array
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    labels = [(key, name) for key, arrays in inputs.items() for name in arrays]
    sized = [inputs[key][name] for key, name in labels if key != GIVEN]
    chunks = horizontal_chunks(grid, sized, rules[PRIOR].patch)
    arrays = [in_columns(inputs[key][name], chunks) for key, name in labels]
    places = list(itertools.product(*(range(len(sizes)) for sizes in chunks)))
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in chunks]
    geometry, grid_graph = shared(grid, "xda-grid")
    after, _ = shared(post_processing, "xda-finish")  # named after all that a user's class holds
    token = tokenize(node[0], geometry, rows, after, labels, [array.name for array in arrays])
    select, update = f"xda-select-{token}", f"xda-update-{token}"
    graph, work = {**node[1], **grid_graph}, partial(_update, rows, post_processing, labels)

    def chunk_key(name: str, ndim: int, place: tuple[int, ...]) -> tuple[str | int, ...]:
        return (name, *(0,) * (ndim - len(place)), *place)

    for number, place in enumerate(places):
        window = [range(edge[i], edge[i + 1]) for edge, i in zip(edges, place, strict=True)]
        held = list(rules[PRIOR].parts_near(partial(_points_of, grid, window)))
        graph[select, number] = (partial(_select, window), geometry, node[0], held)
        blocks = [chunk_key(array.name, array.ndim, place) for array in arrays]
        graph[update, number] = (work, (select, number), blocks)
    base = HighLevelGraph.from_collections(update, graph, arrays)
    base.layers[update].collection_annotations = {ADVICE: advice} if advice else None

    def result(name: str, tasks: object, sizes: Chunks, dtype: DTypeLike) -> Array:
        layers = HighLevelGraph({**base.layers, name: tasks}, {**base.dependencies, name: {update}})
        return dask.array.Array(layers, name, sizes, meta=np.empty((0,) * len(sizes), dtype))

    changed: dict[StateInput, dict[Hashable, Array]] = {key: {} for key in rules}
    for i, ((key, variable), array) in enumerate(zip(labels, arrays, strict=True)):
        if key in rules:
            name, pick = f"xda-analysis-{tokenize(token, i)}", partial(_array_of, key, variable)
            tasks = {
                chunk_key(name, array.ndim, p): (pick, (update, n)) for n, p in enumerate(places)
            }
            changed[key][variable] = result(name, tasks, array.chunks, array.dtype)
    if (counts := rules[PRIOR].new_counts()) is not None:
        name, sizes = f"xda-counts-{token}", ((1,) * len(places), *((n,) for n in counts.shape))
        parts = {
            (name, n, *(0,) * counts.ndim): (_counts_of, (update, n)) for n in range(len(places))
        }
        counts = result(name, parts, sizes, counts.dtype).sum(axis=0)
    return StateOutput(changed, counts)
