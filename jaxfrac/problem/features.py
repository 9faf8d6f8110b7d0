"""What a problem has beyond Caputo equations, and which schemes and jobs can take that."""

import enum
from collections.abc import Collection

from jaxfrac import schemes
from jaxfrac._common.errors import InputError, listed
from jaxfrac.model import Model
from jaxfrac.problem.formulas import Formulas, varies
from jaxfrac.schemes.base import Scheme


class Feature(enum.StrEnum):
    DELAY = "a delay"
    HIDDEN = "caputo(...) or integral(...)"
    KERNEL = "a derivative other than Caputo's"
    PULSE = "a pulse"
    RESET = "an event on a condition"
    VARIABLE = "a variable order"


EVENTS = (Feature.PULSE, Feature.RESET)


def _features_of(model: Model, formulas: Formulas) -> tuple[Feature, ...]:
    language = model.language
    found = {
        Feature.DELAY: language.delays,
        Feature.HIDDEN: language.hidden,
        Feature.KERNEL: formulas.normalisation,
        Feature.PULSE: any(not event.when for event in language.events),
        Feature.RESET: any(event.when for event in language.events),
        Feature.VARIABLE: varies(model, formulas),
    }
    return tuple(feature for feature, present in found.items() if present)


def takes(scheme: Scheme | type[Scheme], feature: Feature) -> bool:
    """Say whether a scheme can take a feature, at some order."""
    if feature == Feature.VARIABLE:
        return scheme.varies
    if feature in (Feature.HIDDEN, Feature.KERNEL):
        return scheme.flow and not scheme.keeps_signs
    if scheme.adapts:
        return feature == Feature.PULSE
    return not scheme.memory or (scheme.records != "" if feature in EVENTS else not scheme.revisits)


def read_features(model: Model, formulas: Formulas, scheme: Scheme) -> tuple[Feature, ...]:
    """Return the features. Refuse those that do not go together, or not with the scheme."""
    found = _features_of(model, formulas)
    if Feature.KERNEL in found and Feature.VARIABLE in found:
        raise InputError("a variable order needs Caputo's derivative. Leave one of them out.")
    for term in (term for term in model.language.hidden if term.state):
        for feature in {Feature.KERNEL, Feature.VARIABLE} & {*found}:
            raise InputError(f"{term.name} cannot go with {feature}. Leave one of them out.")
    for feature in (x for x in found if not takes(scheme, x)):
        able = [x for x in map(schemes.kind, schemes.names()) if all(takes(x, y) for y in found)]
        names = listed(x.name for x in able if not x.adapts and x.flow)
        own = "a tolerance" if scheme.adapts else f'the scheme "{scheme.name}"'
        raise InputError(
            f"{own} cannot take {feature}. These schemes can, with a step dt: {names}."
            + " So can a tolerance." * any(x.adapts for x in able)
        )
    return found


def refuse(found: Collection[Feature], what: str, advice: str, *features: Feature) -> None:
    """Raise if `what` cannot take one of the features that were found. By default it takes none."""
    for feature in (x for x in found if x in (features or found)):
        raise InputError(f"{what} cannot take {feature}. {advice}")
