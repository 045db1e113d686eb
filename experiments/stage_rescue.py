"""A weak competitor is rescued if its rival matures late, or loses more of its juveniles."""

import numpy as np
from record import GREY, INTEGRATED, RED, Record, main

import lvjax as lv


def seasonal(mean: float, **amplitudes: float) -> lv.Fourier:
    return lv.Fourier(mean=mean, period=2 * np.pi, **amplitudes)


def rivals(tau: float, mortality: float) -> lv.Model:
    """System (7.4) of Idema (2005), with the first species' juvenile stage open."""
    return lv.StageStructured(
        birth=[seasonal(4, sin=1), seasonal(2, cos=1)],
        mortality=[mortality, 1],
        tau=[tau, np.pi / 4],
        a=[[seasonal(2 / 9, sin=1 / 9), 0.2], [0.5, seasonal(1.5, cos=0.5)]],
    )


def run(record: Record) -> None:
    s = record.settings
    ts = np.linspace(0, 80 * np.pi, 2001)
    panels = record.axes(2, 3, height=2.6)
    for ax, case in zip(panels[:, :2].flat, s["cases"], strict=True):
        name = f"delay {case['tau']:g} π, mortality {case['mortality']:g}"
        model = rivals(case["tau"] * np.pi, case["mortality"])
        xs = np.asarray(lv.simulate(model, [1, 1], ts, rtol=1e-10, history_steps=1024).xs)
        record.close(f"{name}: state at 4π", xs[100], case["early"], INTEGRATED, rtol=1e-6)
        for species, value in case.get("late", {}).items():
            found = xs[-1, model.species.index(species)]
            record.close(f"{name}: {species} at 80π", found, value, INTEGRATED, rtol=2e-5)
        persists = bool(xs[-1, 1] > 1e-3)
        record.equal(f"{name}: x2 persists", persists, case["persists"], INTEGRATED)
        record.found[name] = xs[-1]
        ax.semilogy(ts[:301], xs[:301, :2], label=["adults x1", "adults x2"])
        ax.set(title=name, xlabel="time", ylabel="abundance", ylim=(1e-4, 30))
        ax.legend()

    for ax, through in zip(panels[:, 2], ["tau", "mortality"], strict=True):
        if not s["degrees"]:
            ax.remove()
            continue
        # The degree is delay times mortality.
        found = lv.theory.rescue(rivals(np.pi / 4, 1), "x2", "x1", through=through)
        low = np.pi / 2 if through == "tau" else np.pi / 4
        record.between(f"rescuing degree, by {through}", found.degree, low, np.pi, INTEGRATED)
        record.found[f"rescuing degree, by {through}"] = found.degree
        stages = [(d, 1) if through == "tau" else (np.pi / 4, 4 * d / np.pi) for d in s["degrees"]]
        rates = [lv.theory.stage_invasion_rate(rivals(*stage), "x2") for stage in stages]
        ax.plot(s["degrees"], rates, ".-", color=RED)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.plot(found.degree, 0, "ko", label="threshold of rescue")
        ax.set(xlabel="delay * mortality of x1", ylabel="growth of x2 when rare")
        ax.set_title("Varying the delay" if through == "tau" else "Varying the mortality")
        ax.legend()
    record.one_legend()


if __name__ == "__main__":
    main(__file__)
