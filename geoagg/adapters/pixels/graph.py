"""The dask graph of an overlay: one task for a tile's runs, on which all its variables depend."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from geoagg.adapters.pixels.resampling import Resampler
from geoagg.grid.grid import Grid, Window
from geoagg.grid.ground import areas_by_row, cell_areas
from geoagg.grid.tiles import Runs, Strip, Tiling


class MemberGraph:
    """Builds the lazy variables of a member dataset, with a chunk for each tile.

    Equal inputs give equal task names, in any process.
    """

    def __init__(self, tiling: Tiling, grid: Grid) -> None:
        self.tiling = tiling
        self.grid = grid
        self.layers_by_name: dict[str, dict] = {}
        self.needs: dict[str, set[str]] = {}
        outlines = [(top, strip.edges, strip.pieces) for top, strip in tiling.strips.items()]
        self.token = tokenize(outlines, grid, tiling.side)
        self.runs = f"runs-{self.token}"
        edges = f"edges-{self.token}"
        tops = {tile.top for tile in tiling.sizes}
        self._add_tasks(edges, [DataNode((edges, top), tiling.strips[top]) for top in sorted(tops)])
        tasks = [
            Task((self.runs, index), Strip.runs, TaskRef((edges, tile.top)), tile)
            for index, tile in enumerate(tiling.sizes)
        ]
        self._add_tasks(self.runs, tasks, edges)

    def units(self) -> xr.Variable:
        return self._variable_from_runs("unit", np.int32, lambda runs, _: (Runs.units, runs))

    def cells(self) -> xr.Variable:
        width = self.grid.shape[1]
        return self._variable_from_runs("cell", np.int64, lambda runs, _: (Runs.cells, runs, width))

    def areas(self, mask: Resampler | None) -> xr.Variable:
        """Each member's ground area in m², times the mask if there is one."""
        areas = self._variable_from_runs(
            "area", np.float64, lambda *tile: (_member_areas, *tile, self.grid)
        )
        return areas if mask is None else areas * self.layers(mask)[0]

    def layers(self, resampler: Resampler) -> list[xr.Variable]:
        """A variable for each layer. They share the tasks that read their raster."""
        token = tokenize(self.token, resampler)
        source = f"raster-{token}"
        warp = f"warp-{token}"
        read = f"read-{token}"
        tiles = list(self.tiling.sizes)
        side = self.tiling.side
        down, across = resampler.batch(side)
        batches = defaultdict(list)
        for index, tile in enumerate(tiles):
            batches[tile.top // (down * side), tile.left // (across * side)].append(index)
        warps = []
        reads = []
        raster = TaskRef(source)
        places: dict[int, tuple[TaskRef, int]] = {}
        for batch, indexes in enumerate(batches.values()):
            window = resampler.window([tiles[index] for index in indexes])
            runs = List(*(TaskRef((self.runs, index)) for index in indexes))
            swaths = [
                Task((warp, batch, swath.top), Resampler.warp_swath, raster, swath, window, runs)
                for swath in resampler.swaths(window)
            ]
            warped = List(*(TaskRef(swath.key) for swath in swaths))
            reads.append(Task((read, batch), Resampler.sample, raster, window, runs, warped))
            warps += swaths
            places |= {index: (TaskRef((read, batch)), at) for at, index in enumerate(indexes)}
        self._add_tasks(source, [DataNode(source, resampler)])
        self._add_tasks(read, warps + reads, source, self.runs)

        variables = []
        for number, layer in enumerate(resampler.layers):
            name = f"layer-{tokenize(token, number)}"
            tasks = [Task((name, index), _pick, *at, number) for index, at in places.items()]
            variables.append(self._variable(name, tasks, layer.dtype, read))
        return variables

    def _variable_from_runs(
        self, label: str, dtype: Any, call: Callable[..., tuple]
    ) -> xr.Variable:
        """A variable with one task a tile.

        `call` turns a tile's runs and its window into the task's function and arguments.
        """
        name = f"{label}-{self.token}"
        tasks = [
            Task((name, index), *call(TaskRef((self.runs, index)), tile))
            for index, tile in enumerate(self.tiling.sizes)
        ]
        return self._variable(name, tasks, dtype, self.runs)

    def _add_tasks(self, name: str, tasks: list, *needs: str) -> None:
        """Add tasks to the graph as the dask layer `name`, which depends on the layers `needs`."""
        self.layers_by_name[name] = {task.key: task for task in tasks}
        self.needs[name] = set(needs)

    def _variable(self, name: str, tasks: list, dtype: Any, need: str) -> xr.Variable:
        """Add `tasks`, one a tile, and return the member variable whose chunks they make."""
        self._add_tasks(name, tasks, need)
        graph = HighLevelGraph(self.layers_by_name, self.needs).cull_layers([name])
        chunks = (tuple(self.tiling.sizes.values()),)
        return xr.Variable("member", da.Array(graph, name, chunks, meta=np.empty(0, dtype)))


def _member_areas(members: Runs, tile: Window, grid: Grid) -> np.ndarray:
    """The ground area of each of a tile's members, in m²."""
    if (by_row := areas_by_row(grid, tile)) is not None:
        return members.parts_of_rows(by_row, tile)
    return members.parts_of(cell_areas(grid, tile), tile)


def _pick(samples: list[list[np.ndarray]], tile: int, layer: int) -> np.ndarray:
    return samples[layer][tile]
