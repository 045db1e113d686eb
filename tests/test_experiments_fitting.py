import pytest
from experimenting import FITTING, check_quick_run

EXHAUSTIVE = ["one_step", "noisy_recovery"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.exhaustive if n in EXHAUSTIVE else ()) for n in FITTING],
)
def test_quick_mode_passes_its_checks(name, tmp_path):
    check_quick_run(name, tmp_path)
