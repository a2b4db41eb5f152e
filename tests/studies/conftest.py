import pytest
from terminal import thmm_command

# Two states far apart, with a large change beyond the threshold, so that a few hundred rows fit in moments.
SCENARIO = """
rows: 360
tracks: 12
covariate: ships
thresholds: {all: 12.0}
streams:
  y: {family: gamma, parameters: {mean: [8.0, 1.0], shape: [9.0, 4.0]}}
baseline: [[0.9, 0.1], [0.1, 0.9]]
disturbed: [[0.4, 0.6], [0.6, 0.4]]
"""


@pytest.fixture(scope="session")
def scenario(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "my design.yaml"
    path.write_text(SCENARIO)
    return path


@pytest.fixture(scope="session")
def small(scenario):
    """Options that `thmm study` and `thmm fit` share."""
    return [f"scenario={scenario}", "starts=3", "ladder=[20]", "max_steps=20", "replicates=19", "progress=false"]


@pytest.fixture(scope="session")
def study(small):
    def run(out, *options):
        # So few of the paper's own starts would seldom come near a threshold so far out.
        thmm_command("study", *small, "log_beta_start={all:[3.5,0.3]}", *options, f"out={out}")
        return out

    return run


@pytest.fixture(scope="session")
def straight(study, tmp_path_factory):
    """Four data sets by all three rules, in one batch."""
    return study(tmp_path_factory.mktemp("straight"), "datasets=4", "limits=true")


@pytest.fixture
def refused(capsys):
    """Run a command that must fail on its input, and return the message."""

    def run(command, *arguments):
        with pytest.raises(SystemExit) as stopped:
            command(*arguments)
        assert stopped.value.code == 2
        return capsys.readouterr().err

    return run
