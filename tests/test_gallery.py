"""A small seeded part of the gallery: first calls on real data."""

import gallery
import pytest


@pytest.mark.slow
def test_first_calls_on_real_data_are_mostly_clean():
    faults = [gallery.one_call(seed)[1] for seed in range(5000, 5120)]
    answered = [own for own in faults if "refused" not in own]
    assert len(answered) >= 0.9 * len(faults)
    assert sum(bool(own.keys() & {"warning", "thin", "null"}) for own in answered) <= 0.1 * len(answered)
    assert sum("wide" in own for own in answered) <= 2
    assert sum("flat" in own for own in answered) <= 1
    assert not any("thin" in own for own in answered)
