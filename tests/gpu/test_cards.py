"""Which device is taken on machines whose cards are mocked."""

import sys
import warnings
from types import SimpleNamespace

import pytest
import torch

from thmm_torch import InputError
from thmm_torch.commands.machine import describe_machine
from thmm_torch.commands.sharding import device_of
from thmm_torch.fitting import devices
from thmm_torch.fitting.compute import Compute
from thmm_torch.kernels.choice import note_once
from thmm_torch.studies.shards import Shard

TOO_OLD = "CUDA error: no kernel image is available for execution on the device"
OLD_DRIVER = "CUDA initialization: The NVIDIA driver on your system is too old"


@pytest.fixture
def machine(monkeypatch):
    """Takes whether each card works, and gives the list of those that get tried."""

    def set_up(*works, driver=True, triton="3.5.0"):
        tried = []

        def is_available():
            if not driver:
                warnings.warn(OLD_DRIVER, stacklevel=1)
            return driver and bool(works)

        def compute_on(card):
            tried.append(card)
            if not works[card]:
                warnings.warn("sm_70 is not compatible with the current PyTorch installation", stacklevel=1)
                raise RuntimeError(f"{TOO_OLD}\nAdvice on debugging.")

        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(works))
        monkeypatch.setattr(torch.cuda, "is_available", is_available)
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
        monkeypatch.setattr(devices, "_compute_on", compute_on)
        monkeypatch.setitem(sys.modules, "triton", triton and SimpleNamespace(__version__=triton))
        return tried

    devices.card_fault.cache_clear()
    note_once.cache_clear()
    yield set_up
    devices.card_fault.cache_clear()


def taken(device="auto", kernel="auto"):
    return str(Compute(device, kernel).search_device)


def taken_by_shards(device="auto"):
    return [taken(device_of(device, Shard(k, 3))) for k in range(3)]


@pytest.mark.parametrize(
    ("works", "device", "trials"), [((), "cpu", []), ((True, True), "cuda:0", [0]), ((False, True), "cuda:1", [0, 1])]
)
def test_auto_takes_the_first_card_that_works(machine, capsys, works, device, trials):
    tried = machine(*works)
    assert [taken(), taken()] == [device] * 2
    assert tried == trials and capsys.readouterr().err == ""


@pytest.mark.parametrize(("driver", "reason"), [(True, TOO_OLD), (False, OLD_DRIVER)])
def test_cards_that_torch_cannot_use_give_way_to_the_cpu_with_one_note(machine, capsys, driver, reason):
    machine(False, False, driver=driver)
    assert [taken(), *taken_by_shards()] == ["cpu"] * 4
    (note,) = capsys.readouterr().err.splitlines()
    assert reason in note and "Install a build of torch" in note
    assert f"cuda:1: torch cannot use it ({reason})" in describe_machine()
    for named in ("cuda", "cuda:1"):
        with pytest.raises(InputError, match=f"{reason}.*or use 'cpu'"):
            taken_by_shards(named)


@pytest.mark.parametrize("version", ["3.5.0", "3.10.1+git1a2b3c", "4.0.0rc1"])
def test_auto_takes_the_card_with_a_recent_triton(machine, version):
    machine(True, triton=version)
    assert taken() == "cuda:0"


@pytest.mark.parametrize("version", [None, "2.2.0", "3.4.0"])
def test_without_a_recent_triton_auto_prefers_the_cpu_kernel(machine, capsys, version):
    machine(True, True, triton=version)
    assert [taken(), *taken_by_shards()] == ["cpu"] * 4
    assert capsys.readouterr().err.count("needs Triton 3.5 or later") == 1
    assert [taken("cuda"), taken(kernel="torch")] == ["cuda", "cuda:0"]
    assert taken_by_shards("cuda") == ["cuda:0", "cuda:1", "cuda:0"]


def test_shards_take_the_gpus_in_turn(machine):
    machine(True, True)
    assert taken_by_shards() == ["cuda:0", "cuda:1", "cuda:0"]
    assert [taken_by_shards(named) for named in ("cpu", "cuda:0")] == [["cpu"] * 3, ["cuda:0"] * 3]


def test_shards_pass_over_a_card_that_fails(machine):
    machine(True, False, True)
    assert taken_by_shards() == ["cuda:0", "cuda:2", "cuda:2"]


def test_the_trial_itself_fails_on_a_card_that_is_not_there(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert devices.card_fault.__wrapped__(torch.cuda.device_count())
