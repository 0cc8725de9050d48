"""The `reading` of a matrix in a service."""

import pytest

from schatten_service.matrices.settings import StoredSettings
from schatten_sketches.errors import InvalidInput
from schatten_sketches.spec import Spec

TEXT = Spec(keys="text")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reading": {"columns": "row:\ud800,col:b"}}, "valid Unicode"),
        ({"reading": {"columns": "row:,col:"}}, "needs a name"),
        ({"reading": {"colums": "row,col"}}, "no option 'colums'"),
        ({"reading": {"columns": "row:src"}}, "must list row, col"),
        ({"reading": {"skip_bad_lines": "no"}}, "true or false"),
        ({"reading": {"base": 1}}, "text keys"),
    ],
)
def test_a_bad_reading_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InvalidInput, match=cause):
        StoredSettings().changed(changes, TEXT)


def test_a_reading_survives_its_own_json_and_is_cleared_by_null():
    settings = StoredSettings().changed({"reading": {"columns": "row:a,col:b", "base": None}, "least": 2}, TEXT)
    assert settings.reading == {"columns": "row:a,col:b"}
    assert StoredSettings().changed(settings.to_dict(), TEXT) == settings
    assert settings.changed({"reading": None, "least": None}, TEXT) == StoredSettings()
