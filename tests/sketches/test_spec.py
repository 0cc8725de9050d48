"""Specs that are wrong, or unequal."""

import pytest

from schatten import Conflict, InvalidInput, Sketch


def test_unequal_specs_do_not_add():
    with pytest.raises(Conflict, match="seed is 0 in one and 1"):
        Sketch(size=8) + Sketch(size=8, seed=1)
    assert (Sketch([None, None], [8, 8]) + Sketch(size=8)).spec == Sketch(size=8).spec


@pytest.mark.parametrize(
    ("spec", "word"),
    [
        ({"shape": (0, 3)}, "shape"),
        ({"shape": 5}, "pair"),
        ({"size": 2}, "at least blocks"),
        ({"size": 10**6}, "limit"),
        ({"seed": -1}, "seed"),
        ({"blocks": True}, "blocks"),
        ({"kind": "dense"}, "kind"),
        ({"keys": "text", "shape": (2, 2)}, "shape"),
        ({"symmetric": True, "shape": (2, 3)}, "square"),
    ],
)
def test_a_bad_spec_is_refused_with_its_cause(spec, word):
    with pytest.raises(InvalidInput, match=word):
        Sketch(**spec)
