"""The manual's tables of float32's error, and of exponents with a restarted memory."""

import numpy as np

import jaxfrac as jf


def float32() -> None:
    predation = jf.Problem(jf.models.lotka_volterra, (10, 5), order=0.9, dt=1, t_end=20)
    print("Largest difference from float64, relative to the largest value; 1e3, 1e5, 1e6 steps:")
    for scheme in ("pece", "trapezoid", "l1", "grunwald_letnikov", "nsfd", "piecewise_constant"):
        errors = []
        for steps in (10**3, 10**5, 10**6):
            problem = predation.replace(scheme=scheme, dt=20 / steps)
            single, double = (jf.solve(problem.replace(dtype=x)).y for x in ("float32", "float64"))
            errors.append(np.abs(single - double).max() / np.abs(double).max())
        print(f"| `{scheme}` |", " | ".join(f"{error:.0e}" for error in errors), "|")


def restart() -> None:
    chen = jf.Problem(jf.models.chen, (-9, -5, 14), order=0.9, dt=0.002)
    for interval in (1, 4, 16, 64, 256, 1024, None):
        memory = "restart" if interval else "full"
        found = jf.lyapunov(chen, transient=4096, steps=204_800, memory=memory, interval=interval)
        print(f"{interval or memory}: {found.exponent[0]:.2f} ± {found.uncertainty[0]:.2f}")


if __name__ == "__main__":
    float32()
    restart()
