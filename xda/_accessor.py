"""xda's functions as methods: ``ds.da``, and `Result.report`. They only forward."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xda._extensions import load_extensions
from xda._messages import suggestion
from xda.analysis._predict import predict
from xda.analysis._result import Result
from xda.covariance._perturb import perturb
from xda.diagnostics._describe import describe
from xda.filters._analyze import analyze
from xda.filters._chef import chef
from xda.filters._denkf import denkf
from xda.filters._enkf import enkf
from xda.filters._ensrf import ensrf
from xda.filters._hybrid_3dvar import hybrid_3dvar
from xda.filters._hybrid_etkf import hybrid_etkf
from xda.filters._letkf import letkf
from xda.filters._lnetf import lnetf
from xda.filters._oi import oi
from xda.filters._qceff import qceff
from xda.filters._registry import FILTERS
from xda.geometry._roles import identify
from xda.io.write._datasets import write_netcdf, write_zarr
from xda.io.write._restarts import write_restarts
from xda.plot._report import write_report

P = ParamSpec("P")
R = TypeVar("R")


def _method(function: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate["Accessor", P], R]:
    """Make a method of a function whose first argument is the data."""

    @functools.wraps(function)
    def method(self: "Accessor", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return function(self._data, *args, **kwargs)

    method.__doc__ = re.sub(r"(?m)^ds : .*\n(    .*\n)*", "", inspect.getdoc(function) or "")
    return method


@xr.register_dataset_accessor("da")
@xr.register_dataarray_accessor("da")
class Accessor:
    """Data assimilation on a Dataset or a DataArray."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    if not TYPE_CHECKING:  # which would then let any name pass

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_"):
                load_extensions()
            if name in FILTERS:  # from another package
                return _method(FILTERS[name]).__get__(self)
            methods = [known for known in {**vars(Accessor), **FILTERS} if known[0] != "_"]
            raise AttributeError(f"ds.da has no method {name!r}. {suggestion(name, methods)}")

    analyze = _method(analyze)
    enkf = _method(enkf)
    denkf = _method(denkf)
    ensrf = _method(ensrf)
    eakf = ensrf
    letkf = _method(letkf)
    lnetf = _method(lnetf)
    qceff = _method(qceff)
    chef = _method(chef)
    hybrid_3dvar = _method(hybrid_3dvar)
    hybrid_etkf = _method(hybrid_etkf)
    oi = _method(oi)
    identify = _method(identify)
    describe = _method(describe)
    perturb = _method(perturb)
    predict = _method(predict)
    to_netcdf = _method(write_netcdf)
    to_zarr = _method(write_zarr)
    to_restarts = _method(write_restarts)


Result.report = write_report
