"""Which family the options mean."""

from dataclasses import replace
from typing import Any

from paneldpd.core.families.family import Family, Need
from paneldpd.core.families.gamma import GammaFrailty
from paneldpd.core.families.joint import JointFrailty
from paneldpd.core.families.margins import CountMargins
from paneldpd.core.families.means_only import MarginalMean, UnspecifiedFrailty
from paneldpd.core.families.zero_inflation import FRAILTIES, ZeroInflation
from paneldpd.core.model.layout import Traits
from paneldpd.errors import InputError
from paneldpd.options import MARGINAL, UNSPECIFIED, Options


def family_class(options: Options) -> type[Family]:
    """The first that applies. It refuses any setting of the later ones that it cannot take in."""
    if options.estimand == MARGINAL:
        return MarginalMean
    if options.frailty == UNSPECIFIED:
        return UnspecifiedFrailty
    if options.joint:
        return JointFrailty
    if options.zero_inflation:
        return ZeroInflation
    family = FRAILTIES[options.frailty]
    return CountMargins if options.unit == "count" and family is GammaFrailty else family


def family_of(options: Options, events: int, traits: Traits | None = None) -> Family:
    return family_class(options)(options, events, traits)


def with_changes(options: Options, **changes: Any) -> Options:
    """The options with these changes, and with the default in place of any setting that cannot go with them."""
    options = replace(options, **changes)
    family = family_class(options)
    for refused, reason in family.refused_options(options):
        name = family.chosen_by if refused in changes else refused
        if name in changes or not options.set_among(name):
            raise InputError(reason)
        return with_changes(replace(options, **{name: getattr(Options, name)}), **changes)
    if options.covariance == "model" and not family(options, events=1).has(Need.MODEL_ERRORS):
        return replace(options, covariance="sandwich")
    return options
