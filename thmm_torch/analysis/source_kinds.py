"""The kinds of source in a zone, such as ferries and tugs, and the radius for a typical one of each."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.analysis.findings import Findings
from thmm_torch.analysis.radii import radius_with_limits
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.plain_names import holds_vessel_types, vessel_type
from thmm_torch.data.radius import SPEED, RadiusFormula, typical_and_seen
from thmm_torch.data.zone_scale import scene_of
from thmm_torch.geometry.sources import Sources
from thmm_torch.reading.names import name_key
from thmm_torch.wording import Estimate

_KIND_COLUMNS = ("kind", "type", "class", "category")
_MOST_KINDS = 8  # the commonest; more would not fit a first screen


class Kind(NamedTuple):
    attribute: str  # of the sources
    values: list[str]  # that it has for this kind
    name: str
    typical: dict[str, Any]  # the covariates of the radius that are the source's own
    radius: Estimate  # km


def attribute_texts(sources: Sources, attribute: str, feature: np.ndarray) -> np.ndarray:
    """Spell an attribute of some features as the reader of tables does, to which 70.0 is "70"."""
    codes, distinct = pd.factorize(sources.label(attribute, feature))
    if not len(distinct):
        return np.full(len(feature), None)
    texts = RadiusFormula.as_table(pd.DataFrame({"value": distinct})).text("value")
    return np.array([*texts, None], dtype=object)[codes]


def kinds_in(setup: Setup, findings: Findings, zone: int) -> list[Kind]:
    """List the kinds that came within reach, widest radius first. There are none if all sources have one radius."""
    design = setup.model.encoding.zones[zone]
    formula = design.formula
    own = [*formula.covariates.of_sources, *(name for name in formula.covariates.worked_out if name == SPEED)]
    assert setup.problem.surroundings is not None
    scene = scene_of(design.zone, setup.problem.surroundings.scene)
    attribute = _kind_attribute(scene.sources, formula)
    if not own or attribute is None:
        return []
    traffic = design.traffic(scene, legs_a_step=1)
    leg = np.unique(traffic.passages(scene.windows, design.reach).leg)
    feature = traffic.legs.feature[leg]
    legs = pd.DataFrame({name: scene.sources.label(name, feature) for name in formula.covariates.of_sources})
    if SPEED in formula.covariates.worked_out:
        legs[SPEED] = traffic.legs.speed_knots[leg]
    source = pd.Series(pd.factorize(scene.sources.label("source", feature))[0])
    value = pd.Series(attribute_texts(scene.sources, attribute, feature))
    # The codes of one class of vessel go together, unless the formula tells them apart.
    is_pooled = holds_vessel_types(attribute) and attribute not in own
    kind = value.map(vessel_type, na_action="ignore") if is_pooled else value
    kinds = []
    for name in source.groupby(kind).nunique().nlargest(_MOST_KINDS).index:
        is_own = (kind == name).to_numpy()
        if legs[is_own].isna().all().any():  # its radius would only be that of the values that were filled in
            continue
        typical = {column: typical_and_seen(legs[column][is_own], source[is_own].to_numpy())[0] for column in own}
        frame = formula.filled(pd.DataFrame(formula.typical | typical, index=[0]))[0]
        estimate, lower, upper = radius_with_limits(setup, findings, zone, frame)[:, 0]
        kinds.append(Kind(attribute, value[is_own].unique().tolist(), name, typical, (estimate, lower, upper)))
    return sorted(kinds, key=lambda kind: -kind.radius[0]) if len(kinds) > 1 else []


def _kind_attribute(sources: Sources, formula: RadiusFormula) -> str | None:
    """Find the attribute that says what kind a source is: a factor of the formula, or else one named like it."""
    factors = [name for name in formula.covariates.of_sources if name in formula.levels]
    names = sources.attribute_names
    usual = [*filter(holds_vessel_types, names), *(name for name in names if name_key(name) in _KIND_COLUMNS)]
    return next(iter(factors + usual), None)
