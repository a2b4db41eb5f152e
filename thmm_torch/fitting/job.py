"""Long work as a series of steps, so that the same code runs bare or under Lightning."""

from typing import Any, Protocol, TypeVar

from tqdm import tqdm


class Job(Protocol):
    """Work that is done in steps. No step draws on any randomness but the seeds'."""

    @property
    def done(self) -> bool: ...

    @property
    def progress(self) -> float:
        """The share of the work that is done, roughly, from 0 to 1."""

    @property
    def activity(self) -> str:
        """What the next step will do, in a few words."""

    def step(self) -> None: ...


class ResumableJob(Job, Protocol):
    """A job whose state between steps is tensors and plain values."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


J = TypeVar("J", bound=Job)


def run(job: J) -> J:
    """Step a job until it is done, and return it."""
    while not job.done:
        job.step()
    return job


def run_with_bar(job: J, shown: bool = True) -> J:
    """Step a job until it is done, under a progress bar, and return it."""
    with progress_bar(shown, job.activity) as bar:
        while not job.done:
            show_progress(bar, job)
            job.step()
    return job


def show_progress(bar: tqdm, job: Job) -> None:
    bar.n = job.progress
    bar.set_description_str(job.activity)


def progress_bar(shown: bool, description: str = "", total: float = 1.0) -> tqdm:
    layout = "{desc:<24} {percentage:3.0f}%|{bar:30}| {elapsed}"
    return tqdm(total=total, desc=description, disable=not shown, leave=False, bar_format=layout)
