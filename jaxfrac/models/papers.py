"""The models of the five papers that docs/papers describes."""

from jaxfrac.models.catalogue import built_in

eco_epidemic = built_in(
    "eco_epidemic",
    "Prey X, infected prey Y and predator Z (Mondal, Cao and Bairagi, system (2), Example 3).",
    {
        "X": "r*X*(1 - (X + Y)/K) - lam*X*Y",
        "Y": "lam*X*Y - m*(Y*Z/(a + Y)) - mu*Y",
        "Z": "theta*(Y*Z/(a + Y)) - d*Z",
    },
    {"r": 22, "K": 300, "lam": 0.06, "m": 15.5, "mu": 2.3, "a": 15, "theta": 10, "d": 8.3},
)

_YOUNG_LOSS = "alpha/(beta + x) + mu"
_ADULTS = {"gain": "alpha*x/(beta + x)", "loss": "mu + F"}
two_stage = built_in(
    "two_stage",
    "Young x and harvested adults y, with recruitment (Hoang, system (2)).",
    {"x": "delta*y - alpha*x/(beta + x) - mu*x", "y": "alpha*x/(beta + x) - (mu + F)*y"},
    {"alpha": 20, "beta": 80, "mu": 0.8, "F": 0.6, "delta": 9},
    splits={  # Named by the paper's equation numbers.
        "31": {"y": _ADULTS, "x": {"gain": "delta*y_new", "loss": _YOUNG_LOSS}},
        "33": {
            "x": {"gain": "delta*y", "loss": _YOUNG_LOSS},
            "y": {"gain": "alpha*x_new/(beta + x)", "loss": "mu + F"},
        },
        "34": {"x": {"gain": "delta*y", "loss": _YOUNG_LOSS}, "y": _ADULTS},
    },
)

logistic_lotka_volterra = built_in(
    "logistic_lotka_volterra",
    "Logistic prey D and predator L (Pinto, Vaz and Torres, system (2)).",
    {"D": "alpha*D*(1 - D/C) - p*D*L", "L": "p*D*L - beta*L"},
    {"alpha": 0.05, "beta": 0.3, "p": 0.4, "C": 1},
    splits={
        "mickens": {
            "D": {"gain": "alpha*D", "loss": "alpha*D/C + p*L"},
            "L": {"gain": "p*D_new*L", "loss": "beta"},
            "denominator": "where(beta == 0, dt^order, -expm1(-beta*dt^order)/beta)",
        }
    },
)

_MUTUALISM = {
    "r1": 0.6, "r2": 0.4, "e1": 0.4, "e2": 0.3, "K1": 250, "K2": 250, "b12": 0.2, "b21": 0.25
}  # fmt: skip
mutualism = built_in(
    "mutualism",
    "Two harvested species that help each other (Supajaidee and Moonchai, system (3.3)).",
    {
        "x1": "(r1 - e1)*x1 - r1*x1^2/(K1 + b12*x2)",
        "x2": "(r2 - e2)*x2 - r2*x2^2/(K2 + b21*x1)",
    },
    _MUTUALISM,
)
mutualism_dimensional = built_in(
    "mutualism_dimensional",
    "Mutualism with rates raised to the order, so that units agree "
    "(Supajaidee and Moonchai, system (3.2)).",
    {
        "x1": "(r1^order - e1^order)*x1 - r1^order*x1^2/(K1 + b12*x2)",
        "x2": "(r2^order - e2^order)*x2 - r2^order*x2^2/(K2 + b21*x1)",
    },
    _MUTUALISM,
)

host_parasitoid = built_in(
    "host_parasitoid",
    "The next generation F of host u and parasitoid v (Owolabi and Pindza, system (9)).",
    {
        "u": "growth*u*exp(-search*v)/(1 + tau*u*exp(-search*v)) + psi",
        "v": "beta*u*(1 - exp(-search*v))",
    },
    {"growth": 3.7, "search": 0.7, "psi": 2.5, "beta": 0.5, "tau": 0.1},
)
nicholson_bailey = built_in(
    "nicholson_bailey",
    "The next generation F of host u and parasitoid v (Owolabi and Pindza, system (20)).",
    {"u": "beta*u*exp(-alpha*sqrt(v))", "v": "u*(1 - exp(-alpha*sqrt(v)))"},
    {"beta": 4.7, "alpha": 1.7},
)
