"""`thmm check` passes sound kernels, and reports those that are not."""

import warnings
from dataclasses import replace as changed
from pathlib import Path

import pytest
import torch
import yaml
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.commands import check, stage_times
from thmm_torch.fitting.problem import Problem

DESIGN = Path(__file__).parent / "saved/release_0_1/design.yaml"


@pytest.fixture(scope="module")
def fits():
    return {}


@pytest.fixture
def run(fits, monkeypatch):
    """The whole fit is done once for all these tests."""

    def fit(*arguments, **options):
        if not fits:
            fits["cpu"] = real(*arguments, **options)
        return fits["cpu"]

    real = thmm.fit
    monkeypatch.setattr(check.api, "fit", fit)
    return lambda *options: thmm_command("check", f"scenario={DESIGN}", "device=cpu", *options)


def verdicts(text):
    return [line.split()[0] for line in text.splitlines() if line.startswith(("ok ", "FAILED "))]


def test_it_names_the_machine_and_passes_its_kernels(run, tmp_path, capsys):
    run(f"out={tmp_path / 'check.txt'}")
    text = capsys.readouterr().out
    assert verdicts(text) == ["ok"] * 3
    assert all(words in text for words in (f"torch {torch.__version__}", "CpuKernel", "(truth 11.0)", "All checks"))
    assert (tmp_path / "check.txt").read_text() == text


def crash(value, gradient):
    raise RuntimeError("no C compiler")


def replace(value, gradient):
    warnings.warn("On cuda:0, the fused kernel failed.", RuntimeWarning, stacklevel=1)
    return value, gradient


@pytest.mark.filterwarnings("ignore:On cuda")  # the command must see this warning by its own means
@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda value, gradient: (value * 1.000001, gradient), "value off by 1e-06"),
        (lambda value, gradient: (value, gradient * torch.nan), "gradient by nan"),
        (crash, "RuntimeError: no C compiler"),
        (replace, "the fused kernel failed"),
    ],
)
def test_a_faulty_kernel_fails(run, monkeypatch, capsys, change, complaint):
    def tampered(problem, theta, *rest, original=Problem.value_and_gradient):
        results = original(problem, theta, *rest)
        return change(*results) if problem.compute.kernel == "auto" and problem.model.groups else results

    def tamper_from_now(trial, original=check._Trial._time_definition):
        monkeypatch.setattr(Problem, "value_and_gradient", tampered)
        return original(trial)

    monkeypatch.setattr(check._Trial, "_time_definition", tamper_from_now)
    with pytest.raises(SystemExit) as stopped:
        run()
    text = capsys.readouterr().out
    assert stopped.value.code == 1 and verdicts(text) == ["ok", "ok", "FAILED"] and complaint in text


@pytest.mark.parametrize(("device", "count"), [("cuda:0", 8), ("mps", 6)])
def test_the_steps_for_a_gpu_run_with_the_cpu_in_its_place(run, monkeypatch, device, count):
    """The torch kernel stands in for the card's, as it too can work in float32."""
    compute = check.Compute
    monkeypatch.setattr(check, "Compute", lambda where, kernel: compute("cpu", kernel if where == "cpu" else "torch"))
    monkeypatch.setattr(check, "_TIMINGS", 1)
    monkeypatch.setattr(check, "stage_table", lambda devices: devices)
    trial = check._Trial(thmm.Scenario(**yaml.safe_load(DESIGN.read_text())))
    assert [step()[0] for _, step in trial.steps(torch.device(device))] == [True] * count


def test_the_table_of_stages_has_a_time_for_each(monkeypatch):
    monkeypatch.setattr(stage_times, "PORT", changed(stage_times.PORT, tracks=4, days=6, fix_minutes=30))
    monkeypatch.setattr(stage_times, "_STARTS", 2)
    monkeypatch.setattr(stage_times, "_REPLICATES", 19)
    _, header, *rows = stage_times.stage_table(["cpu"])
    seconds = {row[:30].strip(): float(row[30:]) for row in rows}
    assert header.split() == ["cpu"] and min(seconds.values()) >= 0
    assert {"search", "test", "estimates and limits", "two plans", "closest approaches alone"} < set(seconds)
