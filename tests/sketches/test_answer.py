"""How an answer prints."""

import pytest

from schatten import Answer


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((103.4123, 97.1234, 109.0456), "103 (95% interval 97 to 110, spectrum)"),
        ((1.23456, 1.23111, 1.23789), "1.235 (95% interval 1.231 to 1.238, spectrum)"),
        ((3.21e-9, 0, 7.77e-9), "0 to 7.8e-09 (95% interval, spectrum; estimate 3.2e-09)"),
        ((2379, 1023, 2455), "1000 to 2500 (95% interval, spectrum; estimate 2400)"),
    ],
)
def test_an_answer_prints_the_digits_it_has_and_a_wide_interval_first(numbers, text):
    answer = Answer(*numbers, 0.95, "spectrum", note="<wide>" if "estimate" in text else None)
    assert str(answer) == text
    assert ("&lt;wide&gt;" in answer._repr_html_()) == bool(answer.note)
