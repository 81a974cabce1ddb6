"""No result changes by accident. That each is right is for the other tests to show."""

import json

from tests.reference.outputs import STORED, differences, produce


def test_every_method_gives_what_it_gave(tmp_path):
    stored = json.loads(STORED.read_text(encoding="utf-8"))
    found = list(differences(produce(tmp_path), stored))
    assert not found, "\n".join(found)
