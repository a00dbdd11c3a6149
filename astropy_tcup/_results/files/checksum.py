"""A checksum of a whole ASDF file, since ASDF's own cover the arrays but not the header.

It is a comment just before the YAML. Any ASDF reader passes over it, and drops it if it
writes the file again.
"""

import hashlib
import re

_COMMENT = b"#astropy-tcup sha256 "


def _split(contents: bytes) -> tuple[bytes, bytes]:
    """The comment lines that open a file, and the rest."""
    comments = re.match(rb"(#.*\n)*", contents)
    assert comments is not None
    return comments[0], contents[comments.end() :]


def _line(rest: bytes) -> bytes:
    return _COMMENT + hashlib.sha256(rest).hexdigest().encode() + b"\n"


def with_checksum(contents: bytes) -> bytes:
    """The file must have no index of its blocks, since this moves them."""
    comments, rest = _split(contents)
    return comments + _line(rest) + rest


def is_intact(contents: bytes) -> bool:
    """Whether the checksum is right, or there is none, as in older files."""
    comments, rest = _split(contents)
    return _COMMENT not in comments or _line(rest) in comments
