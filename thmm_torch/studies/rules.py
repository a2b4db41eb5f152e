"""The ways of deciding whether there is a threshold, and the steps of work that each needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from thmm_torch.errors import InputError
from thmm_torch.fitting.protocols import PROTOCOLS
from thmm_torch.options import check_choice

PLAIN = "plain"


class Rule(NamedTuple):
    """What `fit` does with this `method` and `test`."""

    name: str
    method: str
    test: str

    @property
    def chosen(self) -> dict[str, str]:
        return {self.method: self.method, self.test: self.test}

    @property
    def search_step(self) -> str:
        return f"search_{self.method}"

    @property
    def test_step(self) -> str:
        return f"test_{self.test}"

    @property
    def final_step(self) -> str:
        return f"final_{self.name}"

    @property
    def limits_step(self) -> str:
        return f"limits_{self.name}"

    def steps(self, search: bool = True) -> list[str]:
        """List the rule's steps, each after those that it depends on."""
        tested = [] if self.test == "none" else [self.test_step]
        return [PLAIN, self.search_step, *tested, self.final_step] if search else [PLAIN, *tested]


# The last of these that a study has run is its primary rule.
RULES = {
    rule.name: rule
    for rule in (
        Rule("paper", "paper", "none"),
        Rule("global", "global", "none"),
        Rule("paper_score", "paper", "score"),
        Rule("paper_lr", "paper", "lr"),
        Rule("score", "global", "score"),
        Rule("lr", "global", "lr"),
    )
}
_DEFAULT = ("paper", "score", "lr")


def choose_rules(names: Any = None, method: str | None = None, test: str | None = None) -> list[Rule]:
    """Take a list of names, or the one rule that `fit` follows for a method and a test. The primary is last."""
    if method is not None or test is not None:
        if names is not None:
            raise InputError("Give either rules, or method and test, which choose one rule.")
        method = "global" if method is None else method
        check_choice("method", method, list(PROTOCOLS))
        test = PROTOCOLS[method].test if test in (None, "auto") else test
        check_choice("test", test, ("lr", "score", "none"))
        return [rule for rule in RULES.values() if (rule.method, rule.test) == (method, test)]
    names = _DEFAULT if names is None else names
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"rules is {names!r}; give a list such as [paper,score,lr].")
    for name in names:
        check_choice("A rule", name, list(RULES))
    return [rule for rule in RULES.values() if rule.name in names]
