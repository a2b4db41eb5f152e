"""`Task` under a user's own Trainer, and `fit` with a user's callbacks and logger."""

import inspect
import pickle
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from examples import LIGHTNINGS_TIPS, NEAR, STREAMS, quick_fit, ships
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from torch.testing import assert_close

import thmm_torch as thmm

pytestmark = pytest.mark.filterwarnings(*LIGHTNINGS_TIPS)
TABLE = ships(rows=500, tracks=5, thresholds={"all": 11.0}).simulate(1)
BATCH = thmm.Batch.from_table(TABLE, track="ID")
TESTED = {"ladder": [10, 100], "test": "score", "replicates": 39}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch, without_advice):
    monkeypatch.chdir(tmp_path)


class Stages(Callback):
    def __init__(self):
        self.names = []

    def on_train_epoch_end(self, trainer, task):
        self.names.append(task.stage)


def model(batch=BATCH, **options):
    return thmm.THMM.build(batch, **{"streams": STREAMS, "states": 2, "threshold": NEAR, "fits": 4} | options)


def trained(task, ckpt_path=None, batch=BATCH, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    quiet["enable_checkpointing"] = any(isinstance(x, ModelCheckpoint) for x in options.get("callbacks", ()))
    Trainer(**quiet | options).fit(task, batch.loader(), ckpt_path=ckpt_path)
    return task


def test_a_task_goes_through_fits_stages_to_fits_result_and_shows_them_in_tensorboard():
    ours, fits = Stages(), Stages()
    task = trained(thmm.Task(model(), **TESTED), callbacks=[ours], logger=TensorBoardLogger("logs", "", ""))
    result = task.result()
    expected = quick_fit(TABLE, threshold=NEAR, starts=4, **TESTED, callbacks=[fits])
    assert list(dict.fromkeys(ours.names)) == list(dict.fromkeys(fits.names))
    assert ours.names[:5] == ["plain HMM", *(f"sharpness b = {b}" for b in (10, 100, 500)), "qREML"]
    pd.testing.assert_frame_equal(result.thresholds, expected.thresholds, rtol=1e-3)
    assert task.model(BATCH)[0].item() == pytest.approx(result.log_likelihood, abs=1e-8)
    assert thmm.load(result.save("saved")).log_likelihood == result.log_likelihood

    events = EventAccumulator("logs", {"tensors": 0, "histograms": 0}).Reload()
    gain = [event.value for event in events.Scalars("gain/best")]
    assert gain[0] == pytest.approx(0, abs=0.01)
    assert gain[-1] == pytest.approx(result.log_likelihood - result.null_log_likelihood, abs=1e-3)
    assert [e.tensor_proto.string_val[0].decode() for e in events.Tensors("stage/text_summary")] == ours.names
    starts = events.Histograms("starts/threshold/all")[-1].histogram_value
    assert starts.min - 1e-3 <= result.thresholds["estimate"].item() <= starts.max + 1e-3
    assert events.Histograms("starts/log10_lambda")
    assert events.Histograms("test/draws")[-1].histogram_value.num == 39
    assert set(events.Tags()["images"]) == {"profile", "gate"}
    start = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(start).hparams["rows"].number_value == len(TABLE)
    assert events.Scalars("result/threshold/all")[0].value == pytest.approx(result.thresholds["estimate"].item())


def test_a_task_has_fits_defaults():
    of_task, of_fit = (inspect.signature(function).parameters for function in (thmm.Task, thmm.fit))
    options = set(of_task) - {"model"}
    assert {name: of_task[name].default for name in options} == {name: of_fit[name].default for name in options}


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_every_checkpoint_resumes_to_the_same_result():
    saver = ModelCheckpoint("kept", "{epoch}", save_top_k=-1, save_last=True)
    stages = Stages()
    straight = trained(thmm.Task(model(), **TESTED), callbacks=[saver, stages])
    last = len(stages.names) - 1
    for path in ("epoch=0", "epoch=2", f"epoch={last - 2}", "last"):
        resumed = trained(thmm.Task(model(seed=2), **TESTED), f"kept/{path}.ckpt", max_epochs=last + 1)
        assert torch.equal(resumed.model.theta, straight.model.theta), path
        pd.testing.assert_frame_equal(resumed.result().null_draws, straight.result().null_draws, check_exact=True)
    with pytest.raises(thmm.InputError, match="other data, options or number of fits"):
        trained(thmm.Task(model(), "paper"), "kept/last.ckpt")


def test_a_stopped_run_says_so_and_can_go_on():
    task = trained(thmm.Task(model(), **TESTED), max_epochs=1)
    with pytest.raises(thmm.InputError, match="stopped before the stage 'sharpness b = 10'"):
        task.result()
    stopped = trained(task, max_steps=1).result()
    assert "stopped early, with the stage 'sharpness b = 100'" in stopped.warnings[0]
    assert "stopped early" in " ".join(thmm.load(stopped.save("saved")).summary().split())
    finished = trained(pickle.loads(pickle.dumps(task))).result()
    assert not any("stopped early" in warning for warning in finished.warnings)
    assert finished.log_likelihood > stopped.log_likelihood


def test_early_stopping_and_the_best_checkpoint_follow_a_logged_metric():
    stages = Stages()
    saver = ModelCheckpoint("kept", monitor="gain/best", mode="max")
    stopper = EarlyStopping("gain/best", mode="max", min_delta=1e3, patience=2)
    result = quick_fit(
        TABLE, threshold=NEAR, method="paper", callbacks=[stages, saver, stopper], logger=CSVLogger("csv")
    )
    assert stages.names == ["plain HMM", "sharpness b = 1", "sharpness b = 2"]
    assert "stopped early" in result.warnings[0]
    logged = pd.read_csv("csv/lightning_logs/version_0/metrics.csv")
    assert saver.best_model_score.item() == pytest.approx(logged["gain/best"].max())


def test_the_plain_hmm_starts_from_the_modules_own_fits():
    """One step is enough from the optimum, and too few from a drawn start."""
    best = quick_fit(TABLE)
    warm = trained(thmm.Task(best.model, max_steps=1), precision="64-true").result()
    cold = trained(thmm.Task(model(threshold=None, fits=1), max_steps=1)).result()
    assert warm.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-6)
    assert cold.log_likelihood < best.log_likelihood - 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": thmm.Threshold("distance_km", "below", shape="gradual"), "fixed": {"step.mean.1": 0.5}},
        {"transitions": '~ s(ID, bs="re")'},
        {"mixtures": 2, "threshold": None},
    ],
    ids=["gradual", "random effects", "mixtures"],
)
def test_the_module_ends_holding_the_final_fit(options):
    task = trained(thmm.Task(model(**options), test="none"))
    assert task.model(BATCH)[0].item() == pytest.approx(task.result().log_likelihood, abs=1e-6)
    assert task.model(BATCH).isfinite().all()


def test_padded_tensors_are_fitted_with_the_scaling_that_the_module_has():
    padded = thmm.Batch({name: BATCH[name] for name in (*STREAMS, "distance_km")}, BATCH.mask)
    few = thmm.Batch({name: padded[name][:1] for name in padded}, padded.mask[:1])
    task = trained(thmm.Task(model(few), test="none"), batch=padded)
    assert_close(task.model.thresholds()[0].item(), task.result().thresholds["estimate"].item())
    assert task.model(padded)[0].item() == pytest.approx(task.result().log_likelihood, abs=1e-8)


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(thmm.InputError, match=r"network as gate=.*torch\.optim"):
        thmm.Task(model(threshold=None, gate=torch.nn.Linear(1, 1)))
    with pytest.raises(thmm.InputError, match="has seen no data"):
        thmm.Task(model()).result()
    task = thmm.Task(model())
    with pytest.raises(thmm.InputError, match="precision='bf16-true'"):
        trained(task, precision="bf16-true")
    assert task.model.theta.dtype == torch.float64
    with pytest.raises(thmm.InputError, match=r"batch\.loader\(\)"):
        trained(task, batch=SimpleNamespace(loader=lambda: torch.utils.data.DataLoader([1, 2])))
    with pytest.raises(thmm.InputError, match="logger holds 'tensorboard'"):
        quick_fit(TABLE, logger="tensorboard")


@pytest.mark.parametrize(
    ("device", "processes", "message"),
    [("mps", 1, "accelerator='mps'"), ("cpu", 2, "devices=1"), ("cuda:99", 1, "device is 'cuda:99'")],
)
def test_the_trainer_chooses_the_device(device, processes, message):
    task = thmm.Task(model())
    strategy = SimpleNamespace(root_device=torch.device(device))
    task.trainer = SimpleNamespace(strategy=strategy, world_size=processes, precision="32-true")
    with pytest.raises(thmm.InputError, match=message):
        task.setup("fit")


def test_a_zone_is_fitted_and_logged_without_a_curve_of_the_gate():
    thmm.write_example("raw")
    batch = thmm.Batch.from_table(thmm.prepare("raw/fixes.csv", interval="30min", sources="raw/ais.csv"), track="ID")
    task = thmm.Task(model(batch, streams={"step": "gamma"}, threshold=thmm.Zone()), test="none")
    result = trained(task, batch=batch, logger=TensorBoardLogger("logs", "", "")).result()
    assert task.model(batch)[0].item() == pytest.approx(result.log_likelihood, abs=1e-6)
    assert EventAccumulator("logs").Reload().Tags()["images"] == ["profile"]
