"""CSV files as a data frame: one set of column types, found from a sample and held in every partition."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import dask.dataframe as dd
import pandas as pd
from dask.dataframe.utils import clear_known_categories

from protocol.errors import Invalid
from protocol.limits import BLOCK_BYTES
from yamafs.dask.locality import prefer_local_workers
from yamafs.dask.records import Choice, NotAtRecords, Options, Splitter, parse, separator
from yamafs.dask.runs import DEFAULT_BLOCKSIZE, Run, Source, find_sources, partition_bytes

SAMPLE_BLOCKS = 16
SAMPLE_ROWS = 20_000  # Of a large file that cannot be split.
_INSTEAD = {
    "nrows": "use .head(n) on the result",
    "chunksize": "use blocksize",
    "iterator": "use .partitions on the result",
    "index_col": "use .set_index(column) on the result",
}

_T = TypeVar("_T")


def read_csv(
    path: str | Sequence[str],
    *,
    blocksize: int | str | None = DEFAULT_BLOCKSIZE,
    compression: str | None = "infer",
    storage_options: Mapping[str, Any] | None = None,
    **pandas_options: Any,
) -> dd.DataFrame:
    """The rows of a file, a folder or a glob, as `pandas.read_csv` would read each file."""
    for name, instead in _INSTEAD.items():
        if pandas_options.get(name) is not None and pandas_options[name] is not False:
            raise Invalid(f"{name} does not apply to a frame in partitions; {instead}")
    size_max = partition_bytes(blocksize)
    sources = [source for source in find_sources(path, compression, storage_options) if source.entry.size]
    if not sources:
        raise pd.errors.EmptyDataError(f"{path} holds only empty files")
    meta, options = _column_types(list(_samples(sources, pandas_options)), pandas_options)
    runs: list[Run] = []
    splitters: list[Splitter | None] = []
    for source in sources:
        parts = source.runs(size_max)
        splitter = Splitter(source, options) if len(parts) > 1 else None
        if splitter and splitter.why_not:
            parts, splitter = [source.whole(size_max, splitter.why_not)], None
        runs += parts
        splitters += [splitter] * len(parts)
    prefer_local_workers()
    frame: dd.DataFrame = dd.from_map(
        _read_partition, runs, splitters, args=[_Layout(meta, options)], meta=meta, label="yamafs-read-csv"
    )
    return frame


@dataclass(frozen=True)
class _Layout:
    """An object of its own, so that Dask does not search the user's options for tasks."""

    meta: pd.DataFrame
    options: Options


def _spread(items: Sequence[_T], count: int) -> Sequence[_T]:
    """Up to `count` items at even distances, from the first to the last."""
    if len(items) <= count:
        return items
    return [items[step * (len(items) - 1) // max(count - 1, 1)] for step in range(count)]


def _is_for_c_engine(options: Options) -> bool:
    sep = separator(options)
    is_simple = sep is not None and (len(sep.encode()) == 1 or sep == r"\s+")
    return is_simple and options.get("engine") in (None, "c") and not options.get("skipfooter")


def _samples(sources: Sequence[Source], options: Options) -> Iterator[pd.DataFrame]:
    """All the data if there is little of it, or else blocks from all over it."""
    if _is_for_c_engine(options):
        options = {**options, "low_memory": False}  # Or one column could come in several types.
    chosen = _spread(sources, SAMPLE_BLOCKS)
    is_small = sum(source.entry.size for source in chosen) <= SAMPLE_BLOCKS * BLOCK_BYTES
    for source in chosen:
        whole = source.run(source.blocks)
        if is_small or len(source.blocks) == 1:
            yield parse(whole, None, options)
        elif (splitter := Splitter(source, options)).why_not:
            start = {**options, "nrows": SAMPLE_ROWS, "skipfooter": 0}
            if options.get("engine") == "pyarrow":
                start["engine"] = "c"
            with whole.unpacked(whole.open_file()) as file:
                yield pd.read_csv(file, **start)
        else:
            for block in _spread(source.blocks, SAMPLE_BLOCKS // len(chosen)):
                with suppress(NotAtRecords):  # The partition that holds it will say so, if there are several.
                    yield splitter.parse(source.run([block]), options)


def _column_types(samples: list[pd.DataFrame], options: Options) -> tuple[pd.DataFrame, Options]:
    """An empty frame with the types, and options that keep a text column's `007` from becoming 7."""
    samples = [sample for sample in samples if len(sample)] or samples
    types, texts = {}, {}
    for name in samples[0].columns:
        columns = [sample[name] for sample in samples if name in sample]
        kinds = {pd.api.types.infer_dtype(one) for one in columns if one.notna().any()}
        if text := [one for one in columns if pd.api.types.infer_dtype(one) == "string"]:
            types[name] = texts[name] = text[0].dtype
        elif isinstance(columns[0].dtype, pd.CategoricalDtype):
            types[name] = columns[0].dtype
        elif "boolean" in kinds and len(kinds) > 1:
            types[name] = texts[name] = pd.Series([""]).dtype
        elif "boolean" in kinds and any(one.dtype in (object, float) for one in columns):
            types[name] = pd.BooleanDtype()  # pandas leaves them as objects, which Dask would turn into text.
        else:
            types[name] = pd.concat([one.iloc[:1] for one in columns]).dtype
    meta, given = samples[0].iloc[:0].copy(), options.get("dtype")
    for name, kind in types.items():
        meta[name] = pd.Series([], index=meta.index, dtype=kind)
    for name in meta.select_dtypes("category"):
        kind = given.get(name) if isinstance(given, Mapping) else given
        if getattr(kind, "categories", None) is None:
            meta = clear_known_categories(meta, [name])
    if given is None or type(given) is dict:
        texts = {name: kind for name, kind in texts.items() if name not in (options.get("converters") or ())}
        options = {**options, "dtype": {**texts, **(given or {})}}
    return meta, options


def _read_partition(
    run: Run, splitter: Splitter | None, layout: _Layout, columns: list[Any] | None = None
) -> pd.DataFrame:
    """Dask names the `columns` that it needs."""
    meta = layout.meta
    names = list(meta.columns) if columns is None else columns
    choice = Choice(names or [meta.columns[0]], meta.shape[1]) if len(names) < meta.shape[1] else None
    frame = parse(run, splitter, layout.options, choice)
    if odd := (set(frame.columns) - set(meta.columns)) | (set(names) - set(frame.columns)):
        raise Invalid(
            f"{run.path} and the first file differ in the columns {sorted(map(str, odd))}; "
            "choose some with usecols"
        )
    frame = frame[names].copy(deep=False)
    misfits = {}
    for name, found in frame.dtypes.items():
        if found != (wanted := meta.dtypes[name]) and not isinstance(wanted, pd.CategoricalDtype):
            if (column := _cast(frame[name], wanted)) is None:
                misfits[name] = str(found) if found.kind in "iuf" and wanted.kind in "iuf" else "str"
            else:
                frame[name] = column
    if misfits:
        raise Invalid(
            f"{run.path}: the partition at byte {run.offset:,} does not fit the column types that were found "
            f"in a sample; pass dtype={misfits}"
        )
    return frame


def _cast(column: "pd.Series[Any]", wanted: Any) -> "pd.Series[Any] | None":
    """The column with another type, if that changes none of its values."""
    kinds, known = {column.dtype.kind, wanted.kind}, column.notna()
    try:
        if wanted == pd.BooleanDtype() and pd.api.types.infer_dtype(column) == "boolean":
            return column.astype(wanted)
        if not known.any() and (wanted != "bool" or column.empty):
            return pd.Series(None, index=column.index, dtype=object).astype(wanted)
        if pd.api.types.is_object_dtype(wanted) or kinds <= set("iuf") or kinds == {"M"}:
            cast = column.astype(wanted)
            return cast if (cast[known] == column[known]).all() else None
    except (TypeError, ValueError):
        pass
    return None
