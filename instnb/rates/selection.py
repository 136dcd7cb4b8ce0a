"""`sel(theory=...)`: a second name for the dimension `method`, which is a keyword of `sel`.

`theory` is a coordinate without an index, since xarray can neither stack nor align a dimension
that has two. Arithmetic drops such a coordinate where its operands disagree, as in
`rate / rate.sel(theory="tst")`, so the classes here select by the index of `method` instead.
They bear the names of their parents, which xarray prints.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr


def _keeping_class(name: str) -> Any:
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        return _adopted(getattr(super(_SelectsByTheory, self), name)(*arguments, **options))

    return call


def _indexed(result: Any) -> Any:
    plain = "theory" in result.coords and "theory" not in result.xindexes
    return result.set_xindex("theory") if plain and result.coords["theory"].ndim == 1 else result


class _SelectsByTheory:
    __slots__ = ()

    def sel(
        self: Any,
        indexers: Mapping[Any, Any] | None = None,
        method: str | None = None,
        tolerance: Any = None,
        drop: bool = False,
        **indexers_kwargs: Any,
    ) -> Any:
        """xarray's `sel`, in which `theory` stands for the dimension `method`."""
        labels = {**(indexers or {}), **indexers_kwargs}
        if "theory" in labels and "method" in self.xindexes and "theory" not in self.xindexes:
            labels["method"] = labels.pop("theory")
        return super().sel(labels, method, tolerance, drop)  # type: ignore[misc]

    @property
    def indexes(self) -> Any:
        """xarray's `indexes`, with one for `theory`."""
        return _indexed(self).xindexes.to_pandas_indexes()

    def drop_indexes(self, coord_names: Any, **options: Any) -> Any:
        """xarray's `drop_indexes`, which may name `theory`."""
        indexed = _indexed(self) if "theory" in coord_names else self
        return super(_SelectsByTheory, indexed).drop_indexes(coord_names, **options)  # type: ignore[misc]

    def reset_index(self, dims_or_levels: Any, drop: bool = False) -> Any:
        """xarray's `reset_index`, which may name `theory`."""
        indexed = _indexed(self) if "theory" in dims_or_levels else self
        return super(_SelectsByTheory, indexed).reset_index(dims_or_levels, drop=drop)  # type: ignore[misc]

    # Most of xarray's methods return the class that they were called on, but these do not.
    __array_ufunc__ = _keeping_class("__array_ufunc__")
    _binary_op = _keeping_class("_binary_op")
    combine_first = _keeping_class("combine_first")
    fillna = _keeping_class("fillna")
    where = _keeping_class("where")
    clip = _keeping_class("clip")


class DataArray(_SelectsByTheory, xr.DataArray):
    """A variable of a result, and what is computed from it."""

    __slots__ = ()


class Dataset(_SelectsByTheory, xr.Dataset):
    """A result."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return _adopted(super().__getitem__(key))


def with_theory(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with the labels of `method` repeated as `theory`."""
    if "method" in dataset.coords:
        method = dataset.coords["method"]
        dataset = dataset.assign_coords(theory=(method.dims, method.values))
    result: xr.Dataset = _adopted(dataset)
    return result


def _adopted(new: Any) -> Any:
    """`new`, which nobody else holds yet, as the class above if it is one of xarray's own."""
    if own := {xr.DataArray: DataArray, xr.Dataset: Dataset}.get(type(new)):
        object.__setattr__(new, "__class__", own)
    return new
