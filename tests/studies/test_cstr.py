import json

import numpy as np
import pytest

from studies import cstr


@pytest.mark.long
def test_the_study_meets_its_targets_on_a_first_seed(commands):
    """`modmpc study cstr` runs ten."""
    figures = json.loads(commands.run("study", "cstr", "--seeds", 1, "--json").stdout)
    for summary in (figures["noise_free"], figures["noisy"]):
        default = summary["median"][cstr.MOD]
        assert (np.array(default["fit"]) >= [90, 85]).all()
        assert max(summary["servo_ise_over_best_arx"]) <= 0.3
        assert (default["diverged"], default["has_offset"]) == (0, 0)
        # The baseline is as good as the paper's, whose ARX has fits of 69 and 38 %.
        assert (np.array(summary["median"]["ARX [2 2 1]"]["fit"]) >= [60, 30]).all()
