"""The container: a zip archive of one JSON document and the arrays that it refers to."""

import io
import json
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

Record = dict[str, Any]

FORMAT = "bidag-sk model"
VERSION = 1
_DOCUMENT = "model.json"
_FOREIGN = "It is not a model that bidag-sk saved. Give a file written by save or by --save."
_DAMAGED = "It is truncated or damaged. Copy or save it again."


class RefusedFile(ValueError):
    """A file that cannot be loaded for a reason other than damage."""


def newer(what: str) -> RefusedFile:
    """The error for something that a later release may have added."""
    return RefusedFile(f"It has {what}, so it needs a newer release. Upgrade bidag-sk.")


def pack(model: Record) -> bytes:
    """The bytes of a file. The record holds JSON's own values, and arrays of numbers."""
    members: dict[str, bytes] = {}

    def set_aside(array: np.ndarray) -> Record:
        name, file = f"arrays/{len(members)}.npy", io.BytesIO()
        np.save(file, array, allow_pickle=False)
        members[name] = file.getvalue()
        return {"npy": name}

    document = {"format": FORMAT, "version": VERSION, "model": model}
    text = json.dumps(document, default=set_aside, allow_nan=False)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in {_DOCUMENT: text.encode(), **members}.items():
            # A bare ZipInfo has a fixed date, so that one model gives one file.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def unpack(content: bytes, read: Callable[[Record], Any]) -> Any:
    """What ``read`` makes of the record in a file."""
    if not b"PK\x03\x04".startswith(content[:4]):
        raise RefusedFile(_FOREIGN)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return read(_record(archive))
    except (RefusedFile, MemoryError, ImportError):
        raise
    except Exception as error:  # Damage can surface as nearly any error of zipfile, zlib or NumPy.
        raise ValueError(_DAMAGED) from error


def checked(array: Any, dtype: type, shape: tuple[int, ...], below: Any = None) -> np.ndarray:
    """A stored array as kernels need it, for they check no index. -1 stands for any length."""
    if any(wanted not in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)):
        raise ValueError(f"An array has the shape {array.shape}, not {shape}.")
    if below is not None and not np.all((array >= 0) & (array < below)):
        raise ValueError("An array holds an index that is out of range.")
    return array.astype(dtype, copy=False)


def _record(archive: zipfile.ZipFile) -> Record:
    """The model's record with its arrays in place. The version is judged before any array."""
    if _DOCUMENT not in archive.namelist():
        raise RefusedFile(_FOREIGN)
    text = archive.read(_DOCUMENT)
    head = json.loads(text)
    if not isinstance(head, dict) or head.get("format") != FORMAT:
        raise RefusedFile(_FOREIGN)
    if head["version"] > VERSION:
        raise newer(f"format {head['version']}, and this release reads up to format {VERSION}")

    def fetch(record: Record) -> Any:
        if record.keys() != {"npy"}:
            return record
        # Reading the member to its end is what checks its checksum.
        file = io.BytesIO(archive.read(record["npy"]))
        return np.lib.format.read_array(file, allow_pickle=False)

    return json.loads(text, object_hook=fetch)["model"]
