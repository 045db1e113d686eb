import os
import subprocess
import sys

SCRIPT = """
import jax, numpy as np, lvjax as lv
ts = np.linspace(0, 4, 5)
few, many = (lv.ensemble(lv.Logistic(r=np.ones(n), k=2), [0.1], ts).xs for n in (2, 7))
exact = 2 / (1 + 19 * np.exp(-ts))
agree = float(abs(few - many[:2]).max()) < 1e-6
print(len(jax.devices()), few.dtype, agree, np.allclose(many[..., 0], exact, rtol=1e-4))
"""


def test_the_users_own_precision_and_devices_are_kept():
    settings = {"JAX_ENABLE_X64": "0", "JAX_NUM_CPU_DEVICES": "3"}
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | settings, capture_output=True, text=True
    )
    assert run.stdout.split() == ["3", "float32", "True", "True"], run.stderr
