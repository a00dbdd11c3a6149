"""Save and load fits as ASDF files."""

import io
import os
import secrets
import shutil
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from ..._extras import require
from ..._inference.runtime.shield import shielded
from ..._version import __version__
from ..posterior import records_of
from .checksum import is_intact, with_checksum
from .tree import FORMAT_VERSION, decode, encode
from .units import UnknownUnitError

_KEY = "astropy_tcup"
_PACKAGES = ("astropy", "numpy", "scipy", "jax", "numpyro", "emcee", "asdf", "asdf-astropy")


@shielded()
def save(fitted: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fitted model, with its draws, data and settings, to an ASDF file.

    The file appears whole or not at all. This needs asdf-astropy.

    Parameters
    ----------
    fitted : `~astropy.modeling.Model` or list
        From `TcupFitter`, `NcupFitter` or `load`. For several outputs, it is the whole list
        or any one model from it. `load` gives back the same.
    path : path-like
        Where to write.
    overwrite : bool, optional
        Whether an existing file may be replaced. It keeps its permissions, and a
        symbolic link is followed.

    Raises
    ------
    FileExistsError
        If the file exists and ``overwrite`` is false.
    ValueError
        If ASDF cannot hold the model, as with ``custom_model`` or tied parameters.
    """
    records, target = records_of(fitted), Path(path).expanduser()
    asdf = _asdf("save()")
    exists = FileExistsError(f"{target} exists. Pass overwrite=True to replace it.")
    if target.exists() and not overwrite:
        raise exists
    target = target.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {target.parent} does not exist.")
    tree = {
        "format_version": FORMAT_VERSION,
        "versions": {"astropy-tcup": __version__, **_versions()},
        **encode(fitted, records),
    }

    contents = io.BytesIO()
    try:
        asdf.AsdfFile({_KEY: tree}).write_to(contents, include_block_index=False)
    except (
        asdf.exceptions.AsdfSerializationError,
        asdf.ValidationError,
        KeyError,  # for an operator that it does not know, such as a convolution
        TypeError,
    ) as error:
        kinds = " or ".join(dict.fromkeys(type(own.model).__name__ for own in records))
        raise ValueError(
            f"ASDF cannot hold this {kinds} model: it can store "
            "astropy's own models, but no Python code. Write posterior.to_table() "
            f"instead. ({str(error)[:200]})"
        ) from error

    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("wb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(with_checksum(contents.getvalue()))
            stream.flush()
            os.fsync(stream.fileno())
        load(draft)  # a file that we could not read again is worse than none
        if target.exists() and not overwrite:
            raise exists
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@shielded()
def load(path: str | os.PathLike[str]) -> Any:
    """Read a fitted model that `save` wrote, with its posterior, or a list of them.

    Parameters
    ----------
    path : path-like
        The file.

    Raises
    ------
    ValueError
        If the file is damaged, holds no fit, is in a newer format, or has a unit of your
        own that is not enabled.
    """
    asdf = _asdf("load()")
    source = Path(path).expanduser()
    damaged = f"{path} is truncated or damaged, or needs a newer asdf-astropy"
    with source.open("rb") as stream:
        if stream.read(5) != b"#ASDF":
            raise ValueError(f"{path} is not an ASDF file, so save() did not write it.")
    if not is_intact(source.read_bytes()):
        raise ValueError(f"{path} is truncated or damaged: its checksum does not match.")
    with source.open("rb") as stream:
        try:
            with asdf.open(
                stream, lazy_load=False, memmap=False, validate_checksums=True
            ) as file:
                tree = file.tree.get(_KEY)
        except Exception as error:  # damage can surface anywhere in the parser
            raise ValueError(f"{damaged}: {error}") from error
    if not isinstance(tree, dict) or not isinstance(tree.get("format_version"), int):
        raise ValueError(f"{path} is an ASDF file, but holds no astropy-tcup fit.")
    if tree["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {tree['format_version']}, which is newer than "
            f"this astropy-tcup reads ({FORMAT_VERSION}). Upgrade astropy-tcup."
        )
    try:
        return decode(tree)
    except UnknownUnitError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{damaged}: {error!r}") from error


def _asdf(purpose: str) -> Any:
    require("asdf_astropy", "asdf", purpose)
    return require("asdf", "asdf", purpose)


def _versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    return versions
