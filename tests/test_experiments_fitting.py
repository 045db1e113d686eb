import pytest
from experimenting import FITTING, check_quick_run


@pytest.mark.parametrize("name", FITTING)
def test_quick_mode_passes_its_checks(name, tmp_path):
    check_quick_run(name, tmp_path)
