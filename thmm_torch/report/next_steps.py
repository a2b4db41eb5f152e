"""What the analyst should do next."""

from collections.abc import Iterator

from thmm_torch.analysis.animal_counts import what_is_counted
from thmm_torch.analysis.cautions import UNEVEN_TRANSITIONS
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.tables import NOT_TESTABLE
from thmm_torch.report import costs, evidence
from thmm_torch.report.cautions import main_warnings
from thmm_torch.report.ranges import untestable


def next_steps(fit: FittedModel) -> Iterator[str]:
    """Yield the steps, with the most pressing first."""
    if fit.settings.model.threshold is None:
        return
    yield from _before_quoting(fit)
    if warnings := main_warnings(fit):
        yield f"Deal with the {'warnings' if warnings[1:] else 'warning'} below."
    if any(warning.startswith(UNEVEN_TRANSITIONS) for warning in fit.findings.warnings):
        yield "See whether the answer holds once the model allows more for animal, season and hour; the checks say how."
    if not fit.is_detected:
        yield "Find how large a response these data could have missed, with a power analysis (thmm study)."
        return
    if not fit.state_names:
        yield "Name the behaviours, with name_states()."
    if what_is_counted(fit.rows.timeline) == "track":
        yield "Name the column of animals with animal=, so that animals are counted and not tracks."
    if fit.bootstrap_limits is None:
        yield "See whether the answer rests on a few animals, with bootstrap()."
    if costs.is_estimated(fit):
        yield "Quote the threshold and the cost with their confidence intervals."
    else:
        yield "Quote the threshold with its confidence interval."


def _before_quoting(fit: FittedModel) -> Iterator[str]:
    """Yield what stands between the test and a claim."""
    if fit.findings.tests.empty:
        yield "Fit again with test='lr' before you quote any of this."
    if evidence.only_the_joint_test_rejects(fit):
        yield "Try a fit without `by`, which pools the groups."
    if len(rows := untestable(fit)):
        reasons = dict.fromkeys(note.removeprefix(f"{NOT_TESTABLE}: ") for note in rows["note"])
        yield (
            "Do not report an untestable design as showing no response. It needs a longer record, or more trials: "
            f"{'; '.join(reasons)}."
        )
    p_place = fit.thresholds["p_place"][fit.thresholds["detected"]]
    if (p_place > fit.settings.detection.alpha).any() and not evidence.rules_out_place(fit):
        yield "Do not quote this as the source's effect. Data from times when it was absent or off could settle that."
    if fit.is_detected and fit.scale.threshold.is_distance and not fit.surroundings:
        yield "To test the place, fit a table from thmm.prepare, or give the sources with sources=."
