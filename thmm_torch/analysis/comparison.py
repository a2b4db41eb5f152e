"""What a test compared the data with, in one sentence."""

from thmm_torch.inference.detection import Detection
from thmm_torch.inference.nulls import JOINT, ModelNull, Null

TRUSTING_THE_MODEL = "data simulated from the fitted HMM, so this p-value trusts the HMM"


def compared_with(what: str) -> str:
    return f"The data were compared with {what}."


def describe_comparison(detection: Detection) -> str:
    model = detection.problem.model
    assert model.spec.threshold is not None
    column, has_animals = model.spec.threshold.column, detection.problem.data.timeline.column is not None
    joint, *others = (_described(null, column, has_animals) for null in detection.nulls)
    # A group is named only where its null is of another kind.
    exceptions = [
        f"; for group {model.group_names[hypothesis]} alone, with {text}"
        for hypothesis, null, text in zip(detection.hypotheses[1:], detection.nulls[1:], others, strict=True)
        if hypothesis != JOINT and null.name != detection.nulls[0].name
    ]
    return compared_with(joint + "".join(exceptions))


def _described(null: Null, column: str, has_animals: bool) -> str:
    if isinstance(null, ModelNull):
        return TRUSTING_THE_MODEL + f" ({column} allows too few distinct shifts in time)" * null.too_few_shifts
    unit = "animal" if has_animals else "track"
    manner = [f"within each {unit}" if null.plan.joined is None else "along the tracks, joined end to end"]
    manner += ["keeping the time of day"] * (null.plan.cycle is not None)
    manner += [f"moving all {unit}s together"] * null.plan.together
    return f"copies in which {column} was shifted in time against the real behaviour, {', '.join(manner)}"
