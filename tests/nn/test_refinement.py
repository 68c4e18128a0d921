"""When the refitting stops, counted and not timed."""

import pytest

from tuckeralt.nn._compression.refinement import refined


@pytest.mark.parametrize(("gain", "refitted"), [(0.005, 6), (0.05, 30)])
def test_it_goes_on_only_while_the_held_out_output_gains_clearly(gain, refitted):
    groups = [[str(index)] for index in range(30)]

    def change_of(chains):
        return (1 - gain) ** len(chains)

    chains = refined({}, groups, lambda group, _: dict.fromkeys(group), change_of, is_patient=False)
    assert len(chains) == refitted
