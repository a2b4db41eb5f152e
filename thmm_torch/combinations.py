"""The options that cannot be used together, and why. Any pair that is not listed here works."""

from collections.abc import Mapping

from thmm_torch.errors import InputError

_EXTENSIONS = ("shape", "by_animal", "lingers", "stream_affected", "error", "zone")
_REFUSED = {
    ("shape", "by_animal"): "{0} and threshold.{1} both spread the response. Fit each, and compare their AIC.",
    ("error", "shape"): "threshold.{0} is for a step, and {1} would blur it twice. Fit each, and compare their AIC.",
    ("error", "by_animal"): "threshold.{0} is for one threshold that all animals share, not for {1}. Use one of them.",
    ("error", "lingers"): "threshold.{0} treats each row alone, but with {1} one error would act on many. Use one.",
    ("mixtures", "by_animal"): "mixtures and threshold.by_animal each sum over a class for every animal. Use one.",
    ("mixtures", "random_effect"): "mixtures and {1} both describe how animals differ. Use one of them.",
    ("regime_slopes", "smooth"): "{0} would need {1} twice, on few rows. Leave slopes out.",
    ("regime_slopes", "streams_only"): "{0} needs 'transitions' in threshold.affects. Add it, or leave slopes out.",
    ("regime_initial", "streams_only"): "{0} needs 'transitions' in threshold.affects. Add it, or leave initial out.",
    ("score", "stream_affected"): "{0} looks at the transitions alone, and would miss {1}. Use 'lr'.",
    ("ladder", "zone"): "{0} sharpens a step, and {1} has none. Leave it out.",
    ("gate_network", "threshold"): "{0} and {1} each say which rows are disturbed. Give one of them.",
    **{
        ("transitions_network", name): "{0} gives every row's matrix itself, so it cannot have {1}. Leave that out."
        for name in ("mixtures", "stationary", "regime_slopes", "fixed_transition")
    },
    **{("paper", name): "{0} fits the paper's model only, not {1}. Use method='global'." for name in _EXTENSIONS},
    **{("separation", name): "{0} is for the paper's model, not for {1}. Leave it out." for name in _EXTENSIONS},
}


def conflicts(chosen: Mapping[str, str]) -> list[str]:
    """Give a sentence on each pair of the chosen options that cannot be used together.

    `chosen` maps each option that is in use, by its name above, to the way a user writes it.
    """
    return [why.format(chosen[a], chosen[b]) for (a, b), why in _REFUSED.items() if a in chosen and b in chosen]


def refuse_conflicts(chosen: Mapping[str, str]) -> None:
    if found := conflicts(chosen):
        raise InputError(found[0])


def in_use(**spellings: object) -> dict[str, str]:
    """Keep the options whose spelling is text. The others are not in use."""
    return {name: text for name, text in spellings.items() if isinstance(text, str)}
