"""Four competitors on a strange attractor (Vano et al. 2006)."""

import numpy as np
from record import BLUE, EXACT, GREY, Record, main

import lvjax as lv

SOURCE = "Vano et al. (2006)"


def run(record: Record) -> None:
    s = record.settings
    model, x0 = lv.Competition(**s["parameters"]), np.array(s["x0"])
    exponents = np.asarray(lv.lyapunov_exponents(model, x0, s["t_end"]))
    dimension = lv.kaplan_yorke_dimension(exponents)
    record.found |= {"exponents": exponents, "Kaplan-Yorke dimension": dimension}
    # A finite run samples the attractor, with an error that falls as the root of its length.
    error = 0.002 * np.sqrt(1e5 / s["t_end"])
    record.close("largest exponent", exponents[0], s["exponent"], SOURCE, atol=error)
    record.close("exponent along the flow", exponents[1], 0, EXACT, atol=error / 4)
    record.close("dimension", dimension, s["dimension"], SOURCE, atol=4 * error)
    # The sum is the mean divergence, and the mean state is the interior equilibrium.
    centre = np.linalg.solve(model.alpha, np.ones(4))
    record.close("sum of the exponents", exponents.sum(), -model.r @ centre, EXACT, atol=error)

    ts = np.linspace(0, 4000, 16_001)
    one, other = (np.asarray(lv.simulate(model, x, ts, rtol=1e-12).xs) for x in (x0, x0 + 1e-9))
    left, right = record.axes(1, 2, height=3.8)
    left.plot(one[800:, 0], one[800:, 1], color=BLUE, linewidth=0.4)
    left.set(title="The attractor, in two of four species", xlabel="x1", ylabel="x2")
    right.semilogy(ts[:6000], np.linalg.norm(one - other, axis=1)[:6000], color=BLUE, linewidth=1)
    slope = f"mean growth rate {exponents[0]:.4f}"
    right.plot(ts[:4000], 2e-9 * np.exp(exponents[0] * ts[:4000]), "--", color=GREY, label=slope)
    right.set(title="Two starts that differ by 1e-9", xlabel="time", ylabel="distance")
    right.legend(frameon=False)


if __name__ == "__main__":
    main(__file__)
