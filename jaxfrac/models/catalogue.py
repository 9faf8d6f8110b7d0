"""How a built-in model is made."""

from collections.abc import Mapping

from jaxfrac.model import Model


def built_in(
    name: str,
    about: str,
    equations: Mapping[str, str],
    params: Mapping[str, float],
    splits: Mapping[str, object] | None = None,
) -> Model:
    """Return a model whose docstring gives what it is, its source and its equations."""
    model = Model.from_equations(equations, params, splits=splits, name=name)
    lines = repr(model).splitlines()[1:]
    if splits:
        lines.append(f"  splits for nsfd: {', '.join(splits)}")
    model.__doc__ = "\n".join([about, *lines])
    return model
