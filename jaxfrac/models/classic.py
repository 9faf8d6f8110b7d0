"""The textbook flows and maps."""

from jaxfrac.models.catalogue import built_in

lorenz = built_in(
    "lorenz",
    "Convection in a layer of fluid (Lorenz, 1963).",
    {"x": "sigma*(y - x)", "y": "x*(rho - z) - y", "z": "x*y - beta*z"},
    {"sigma": 10, "rho": 28, "beta": 8 / 3},
)
chen = built_in(
    "chen",
    "A double-scroll relative of the Lorenz system (Chen and Ueta, 1999).",
    {"x": "a*(y - x)", "y": "(c - a)*x - x*z + c*y", "z": "x*y - b*z"},
    {"a": 35, "b": 3, "c": 28},
)
rossler = built_in(
    "rossler",
    "Chaos from one nonlinear term (Rössler, 1976).",
    {"x": "-y - z", "y": "x + a*y", "z": "b + z*(x - c)"},
    {"a": 0.2, "b": 0.2, "c": 5.7},
)
rabinovich_fabrikant = built_in(
    "rabinovich_fabrikant",
    "Modulated waves in a medium out of equilibrium (Rabinovich and Fabrikant, 1979).",
    {"x": "y*(z - 1 + x^2) + a*x", "y": "x*(3*z + 1 - x^2) + a*y", "z": "-2*z*(b + x*y)"},
    {"a": 0.1, "b": 0.98},
)
brusselator = built_in(
    "brusselator",
    "An oscillating autocatalytic reaction (Prigogine and Lefever, 1968).",
    {"x": "a - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"},
    {"a": 1, "b": 3},
)
lotka_volterra = built_in(
    "lotka_volterra",
    "Prey x and predator y (Lotka, 1925; Volterra, 1926).",
    {"x": "a*x - b*x*y", "y": "d*x*y - c*y"},
    {"a": 1, "b": 0.1, "c": 1.5, "d": 0.075},
)
sir = built_in(
    "sir",
    "Susceptible, infected and recovered, as counts or shares (Kermack and McKendrick, 1927).",
    {"S": "-beta*S*I/(S + I + R)", "I": "beta*S*I/(S + I + R) - gamma*I", "R": "gamma*I"},
    {"beta": 0.5, "gamma": 0.1},
)
logistic_map = built_in(
    "logistic_map",
    'The logistic map, for the scheme "map" (May, 1976).',
    {"x": "r*x*(1 - x)"},
    {"r": 4},
)
henon = built_in(
    "henon",
    'A map of the plane with a strange attractor, for the scheme "map" (Hénon, 1976).',
    {"x": "1 - a*x^2 + y", "y": "b*x"},
    {"a": 1.4, "b": 0.3},
)
