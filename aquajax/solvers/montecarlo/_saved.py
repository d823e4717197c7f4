"""The file in which an ensemble saves its progress, so that a run that is killed can go on.

It is a NumPy archive without pickles. It holds its `version`, the name of the `run`, from version 2
the `release` that wrote it, and the arrays of the progress, numbered from 0.
"""

import dataclasses
import hashlib
import io
import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

import aquajax
from aquajax._errors import InputError
from aquajax._files import write_atomically
from aquajax.numerics._trees import take
from aquajax.solvers._eager import user_functions
from aquajax.solvers.montecarlo._blocks import Kept, Layout
from aquajax.solvers.montecarlo._request import Request
from aquajax.solvers.montecarlo._rounds import Progress
from aquajax.solvers.montecarlo._sketch import Frame
from aquajax.solvers.sde._levels import Levels

VERSION = 2
REMEDY = "Delete it to start the run afresh."


@dataclasses.dataclass(frozen=True)
class Saved:
    """What a file holds. `progress` is `None` if it has the shape of some other kind of run."""

    file: Path
    version: int
    run: str
    release: str
    progress: Progress | None


def release() -> str:
    """The versions on which the text of a compiled program depends."""
    return f"aquajax {aquajax.__version__}, JAX {jax.__version__}"


def settings_name(request: Request, solver: str | None) -> str:
    """A name for all that the user set. It is made of values alone, so no release changes it."""
    model, course, levels = request.model, request.course, request.course.watch
    settings = {
        "states": model.states,
        "parameters": model.parameters,
        "start": request.shared.y0,
        "times": request.ts,
        "step": request.dt,
        "solver": solver,
        "key": getattr(course, "words", None),
        "levels": [levels.values, levels.states, levels.sides]
        if isinstance(levels, Levels)
        else None,
        "paths": request.paths,
        "stderr": request.target,
        "antithetic": request.layout.antithetic,
        "precision": str(jnp.result_type(float)),
    }
    return _digest(json.dumps(settings, sort_keys=True, default=lambda x: x.tolist()).encode())


def code_name(request: Request) -> str:
    """A name for the model's code, and for any series in it, as this release compiles them."""
    member = eqx.combine(take(request.varying, 0), request.shared)
    state = np.zeros(()), np.ones(request.layout.states)
    code = user_functions.lower(member.model, request.course.events, *state)  # type: ignore[attr-defined]
    kinds = release(), getattr(request.model, "kind", ""), request.model.nonnegative, code.as_text()
    inputs = eqx.filter((request.course.events, request.shared, request.varying), eqx.is_array)
    return _digest(
        repr(kinds).encode(), *(np.asarray(x).tobytes() for x in jax.tree.leaves(inputs))
    )


def save(file: Path, run: str, progress: Progress) -> None:
    """Replace `file` with the progress of the `run` of that name."""
    arrays = {str(i): x for i, x in enumerate(jax.tree.leaves(progress))}
    content = io.BytesIO()
    np.savez(content, version=VERSION, run=run, release=release(), **arrays)
    write_atomically({file: content.getvalue()})


def load(file: Path, layout: Layout) -> Saved:
    """What this release or an earlier one wrote."""
    try:
        with np.load(io.BytesIO(file.read_bytes()), allow_pickle=False) as archive:
            version, run = int(archive["version"]), str(archive["run"])
            if version <= VERSION:
                arrays = [archive[str(i)] for i in range(sum(map(str.isdigit, archive.files)))]
                writer = str(archive["release"]) if version > 1 else "aquajax 0.1.0"
                return Saved(file, version, run, writer, _progress(arrays, layout))
    except (OSError, EOFError, ValueError, TypeError, KeyError, zipfile.BadZipFile):
        raise InputError(f"The saved progress in {file} is damaged. {REMEDY}") from None
    raise InputError(
        f"The saved progress in {file} has version {version}, and this aquajax reads up to version "
        f"{VERSION}. Resume with the aquajax that wrote it. Or: {REMEDY}"
    )


def _progress(arrays: list[np.ndarray], layout: Layout) -> Progress | None:
    x = np.zeros(())
    frames = (Frame(x, x, x), Frame(x, x, x)) if layout.sketched else None
    empty = jax.eval_shape(layout.empty_tally)
    structure: PyTreeDef = jax.tree.structure(
        Progress(0, 0, frames, empty, Kept(x, x) if layout.keep else None)
    )
    if len(arrays) != structure.num_leaves:
        return None
    progress = structure.unflatten([int(arrays[0]), int(arrays[1]), *arrays[2:]])
    fits = jax.tree.map(lambda a, b: a.shape == b.shape, progress.tally, empty)
    return progress if all(jax.tree.leaves(fits)) else None


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
