"""What a fit's warnings mean for its answers.

A warning is written for the analyst: it names columns and options, and is saved as text. So each is known here by a
phrase of its own, which serves the fits of earlier releases too.
"""

from thmm_torch.analysis.fitted import FittedModel

_UNTESTED = "No reliable test was run. The method can find a range even in data that hold no response."
_WEAK_TEST = "The study's design makes the test weak, so a real response may well have been missed."
_UNFINISHED = "The model's fit did not settle, so none of these figures can be relied on."
_NARROW = "The animals vary more than the model allows, so its confidence intervals may be too narrow."
_OTHER = "The analysis raised a further warning, which is given in the part for the analyst."
MEANINGS = {
    # The data
    "time steps are uneven": "The records are unevenly spaced in time, which can pass for a change of behaviour.",
    "interpolated rows changes with the exposure": (
        "Positions were filled in more often at some exposures than at others, which can pass for a response."
    ),
    "They were taken to mean that no source was near": (
        "Missed positions were taken as times with no source near, so some exposure may have been overlooked."
    ),
    "the positions are uncertain by": (
        "The positions' error is large beside the range, so the range may be biased and its interval too narrow."
    ),
    "Close passes between fixes": "Sources can pass between two positions unseen, so the range may be far too large.",
    "seem to have been removed": (
        "Records at some distances from the sources seem to be missing. The range and the cost are of the rest alone."
    ),
    "unknown to the fit, at least at times": (
        "Some sources lack details that set their range, and were taken to be typical. Their own range may differ."
    ),
    "is named like a distance": (
        "The exposure looks like a distance, but high values were taken to disturb. The answer may be back to front."
    ),
    "All rows were taken as one animal's": (
        "The data were treated as one animal's but seem to be of several, so the answers may be too confident."
    ),
    # The test
    "uncalibrated": _UNTESTED,
    "cannot tell a source from its place": (
        "The test could not use the sources' own positions, so it cannot tell their effect from that of the place."
    ),
    "but stays as it is when the sources are re-timed": (
        "Something else in the model closely follows the sources, so the test may mistake one for the other."
    ),
    "A long step comes closer to a fixed source": (
        "Fast animals come closer to a fixed source by chance alone, which the test may mistake for a response."
    ),
    "These animals break the model": "The test trusts a model that the animals do not follow, and may claim too much.",
    "so the test is weak": _WEAK_TEST,
    "of the variation in exposure lies within": _WEAK_TEST,
    "makes a weak test": _WEAK_TEST,
    "can be re-timed in only": _WEAK_TEST,
    "Decoys have little power": _WEAK_TEST,
    # The range
    "reaches the end of the searched range": (
        "A confidence interval ends where the search did, so the true value may lie beyond it."
    ),
    "rests on no more than": "Fewer than five animals lie behind an estimate, and they may be unusual.",
    "beyond which no source was looked for": (
        "The widest ranges go beyond the distance to which sources were looked for, and cannot be trusted."
    ),
    "which this fit cannot describe": (
        "Exposure also changes how the animals move within a behaviour. The figures here leave that out."
    ),
    "Another kind of response fits clearly better": (
        "A different form of response suits the data better, so the main estimate and its interval may mislead."
    ),
    "Rival thresholds fit about as well": "Other values fit about as well, so go by the interval and not the estimate.",
    # The model
    "did not converge": _UNFINISHED,
    "was stopped early": _UNFINISHED,
    "has collapsed onto one value": "One behaviour is an artefact of repeated values, so the figures are unsound.",
    "starts reached the best fit": "The search may have missed a better fit, which could give another answer.",
    "all but certain or impossible": "The behaviours may only mirror the conditions, and not what the animals do.",
    "The data may have fewer than": "One behaviour is rare or much like another, so figures about it say little.",
    "The transitions vary": _NARROW,
    "Consecutive residuals": _NARROW,
    "lie on a boundary": "Some of the model's estimates are too poorly determined to have an interval.",
    "gathers opposite its fixed mean": "The animals double back in a way that the model does not describe.",
    "had no effect: it is for method": "",  # it changes no answer
}


def lesser_warnings(fit: FittedModel) -> list[str]:
    """List the warnings that hardly bear on the answers. In a plain HMM all do, since the model is the answer."""
    return fit.findings.lesser_warnings if fit.settings.model.threshold else []


def main_warnings(fit: FittedModel) -> list[str]:
    return [warning for warning in fit.findings.warnings if warning not in lesser_warnings(fit)]


def cautions(fit: FittedModel) -> list[str]:
    """Say what the main warnings mean, each meaning once. An unknown one, such as a user's, is pointed to."""
    meanings = []
    for warning in main_warnings(fit):
        meanings += [meaning for phrase, meaning in MEANINGS.items() if phrase in warning] or [_OTHER]
    return [meaning for meaning in dict.fromkeys(meanings) if meaning]
