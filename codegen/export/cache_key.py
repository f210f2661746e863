"""The keys under which results of the code generator are kept between exports."""

import hashlib
import sys
from pathlib import Path

import casadi
import jinja2
import numpy as np
import scipy

from ... import codegen, runtime, templates
from ..model import Model


def _fingerprint() -> str:
    """Of the generator's source, and of the libraries that it computes with."""
    versions = [sys.version, *(library.__version__ for library in (casadi, jinja2, np, scipy))]
    digest = hashlib.sha256(repr(versions).encode())
    for package, pattern in ((codegen, "**/*.py"), (runtime, "*.py"), (templates, "c/**/*.jinja")):
        for path in sorted(Path(package.__path__[0]).glob(pattern)):
            if not path.name.startswith("."):  # an editor's lock
                digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


_AS_LOADED = _fingerprint()


def cache_key(model: Model, *given: object) -> bytes:
    """For what is made from a model without its map and from `given`, which must have exact reprs.

    A process that outlives an upgrade runs a mix of old and new source, so both count.
    """
    files = model.replace(map=None).files()
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    return repr([_AS_LOADED, _fingerprint(), digests, given]).encode()
