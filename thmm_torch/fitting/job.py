"""Long work as a series of steps, so that the same code runs bare or under Lightning."""

from typing import Any, Protocol, TypeVar

from tqdm import tqdm


class Job(Protocol):
    """Its state between steps is tensors and plain values, and no step draws on any randomness but the seeds'."""

    @property
    def done(self) -> bool: ...

    @property
    def progress(self) -> float:
        """From 0 to 1, roughly."""

    @property
    def activity(self) -> str:
        """What the next step will do, in a few words."""

    def step(self) -> None: ...

    def metrics(self) -> dict[str, float]: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


J = TypeVar("J", bound=Job)


def run(job: J) -> J:
    while not job.done:
        job.step()
    return job


def progress_bar(shown: bool, description: str = "", total: float = 1.0) -> tqdm:
    layout = "{desc:<24} {percentage:3.0f}%|{bar:30}| {elapsed}"
    return tqdm(total=total, desc=description, disable=not shown, leave=False, bar_format=layout)
