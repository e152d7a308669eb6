"""Open what `Transitions.save` wrote, in this release or an earlier one."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kerneltd.core.files import read_arrays
from kerneltd.experience import archive
from kerneltd.experience.schema import schema_from
from kerneltd.experience.transitions import Transitions, assemble, upgraded


def read_transitions(path: Path) -> Transitions:
    arrays = read_arrays(path)
    try:
        if archive.header_of(arrays)["version"] <= archive.VERSION:
            return unpacked(arrays)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({error}): copy or save it again") from None
    raise ValueError(f"{path} is in a newer format than this release reads: upgrade kerneltd")


def unpacked(arrays: Mapping[str, np.ndarray]) -> Transitions:
    header = archive.header_of(arrays)
    data = Transitions(**archive.columns_of(header["columns"], arrays))  # type: ignore[arg-type]
    if header["version"] > 1:
        return assemble(vars(data), archive.read_details(arrays, vars(data)))
    by_row = arrays.get("final_rewards"), arrays.get("mid_episode")
    if any(x is not None and x.shape != (len(data),) for x in by_row):
        raise ValueError("its arrays differ in length")
    schema, lone = schema_from(header["schema"]), arrays.get("lone_rewards")
    return upgraded(data, schema, by_row[0], lone, by_row[1], bool(header["vouched"]))
