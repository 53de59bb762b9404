"""Reading and spoiling recordings."""

import json
from pathlib import Path

from unfolded_jpnce.io.capture import open_capture
from unfolded_jpnce.io.frame_array import read_vector

WRITTEN_BY = Path(__file__).parent / "written_by"


def samples_of(name, sample_type=None):
    received = open_capture(Path(name), sample_type).received
    return read_vector(received, 0, max(received.shape))


def edit_metadata(name, change):
    metadata = json.loads(Path(name).read_text())
    change(metadata)
    Path(name).write_text(json.dumps(metadata))
