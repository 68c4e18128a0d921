"""The search for bases with no negative parts, counted and not timed."""

import tuckeralt as ta
from tuckeralt._non_negative import bases

from .. import textbook as tb


def test_the_search_ends_at_bases_that_cost_little_beside_the_noise(monkeypatch):
    tensor, starts, taken = tb.non_negative((40, 30, 20), (4, 4, 4), 0.05, 1), bases._starts, []

    def counted(*arguments):
        for start in starts(*arguments):
            taken.append(start)
            yield start

    monkeypatch.setattr(bases, "_starts", counted)
    ta.non_negative_tucker(tensor.clip(0), 4)
    assert len(taken) == 1
