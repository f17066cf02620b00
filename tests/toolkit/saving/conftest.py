import json

import pytest


@pytest.fixture
def edited(tmp_path):
    """Copy a saved model with another value at a dotted place. The value ... removes the key."""

    def edit(source, place, value, *, checksum=True):
        document = node = json.loads(source.read_text())
        if not checksum:
            document["checksum"] = None
        *parents, key = place.split(".")
        for parent in parents:
            node = node[parent]
        node[key] = value
        if value is ...:
            del node[key]
        (tmp_path / "edited.json").write_text(json.dumps(document))
        return tmp_path / "edited.json"

    return edit
