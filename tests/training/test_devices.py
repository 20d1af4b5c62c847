"""GPUs and other systems, as far as stand-ins for them can show."""

import itertools
import os
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import UNEVEN, hf_encoder, job, read_csv, stored_weights, tickets
from parts import NETWORK, watch_steps
from threadpoolctl import threadpool_info, threadpool_limits

from tailmargin import InputError
from tailmargin.cli import main
from tailmargin.datasets.named import load_digits
from tailmargin.encoders import devices
from tailmargin.encoders.adapters import add_lora
from tailmargin.encoders.batchers import ByteBatcher
from tailmargin.encoders.batches import mapped, on_device
from tailmargin.encoders.encoder import Encoder
from tailmargin.encoders.precision import training_precision
from tailmargin.examples.texts import Texts
from tailmargin.launch.config import compose
from tailmargin.launch.gpus import least_busy_gpus
from tailmargin.launch.settings import settings_of
from tailmargin.process import environment
from tailmargin.runs.folder import CHECKPOINT
from tailmargin.training import callbacks, compiling, trainer
from tailmargin.training.descent.module import Descent
from tailmargin.training.distributed import presence, ranks
from tailmargin.training.module import NetworkModule
from tailmargin.training.network import Network
from tailmargin.training.settings import TrainerSettings

pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")


@pytest.fixture
def four_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(devices, "_fault_of", lambda device: None)


def test_encoding_uses_the_trainers_device(monkeypatch, four_gpus):
    given = [{}, {"accelerator": "cpu"}, {"devices": [2]}, {"accelerator": "gpu", "devices": "1,3"}]
    found = [TrainerSettings(each).devices() for each in given]
    assert found == [["cuda:0"], ["cpu"], ["cuda:2"], ["cuda:1", "cuda:3"]]
    assert TrainerSettings(given[-1]).for_network(1)["devices"] == [1, 3]
    with environment(TAILMARGIN_RANK="1", LOCAL_RANK="1"):
        assert TrainerSettings(given[-1]).devices() == ["cuda:3"]
    with environment(TAILMARGIN_DEVICE="cuda:2,cuda:3"):
        assert [TrainerSettings({"devices": n}).devices() for n in (1, "auto")] == [["cuda:2"], ["cuda:2", "cuda:3"]]
        with pytest.raises(InputError, match="more than TAILMARGIN_DEVICE names"):
            TrainerSettings({"devices": 3}).devices()
    with environment(TAILMARGIN_DEVICE="cpu"):
        assert TrainerSettings({"devices": 2}).devices() == ["cpu", "cpu"]
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert TrainerSettings().devices() == ["mps"] and TrainerSettings().for_descent()["accelerator"] == "cpu"


@pytest.mark.skipif(torch.cuda.is_available() or not torch.version.cuda, reason="needs a CUDA build and no GPU")
def test_a_gpu_that_is_listed_and_cannot_start_leaves_the_run_to_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTORCH_NVML_BASED_CUDA_CHECK", "1")  # as importing Lightning does
    monkeypatch.setattr(torch.cuda, "_device_count_nvml", lambda: 1)
    with pytest.warns(UserWarning, match=r"GPU cannot be used \(.*\), so this runs on the CPU"):
        assert job(tmp_path / "auto", *NETWORK, "trainer.max_epochs=1")["solver"]["steps"] == 1
    assert "trainer.accelerator=cpu" in job(tmp_path / "gpu", *NETWORK, "trainer.accelerator=gpu", succeeds=False)


def test_parallel_jobs_take_the_least_busy_gpus(tmp_path, four_gpus):
    def started(*overrides):
        stack, settings = ExitStack(), settings_of(compose(overrides))
        with environment():  # each job is a process of its own
            stack.enter_context(least_busy_gpus(settings, tmp_path))
            return stack, settings.trainer.devices()

    with environment():
        jobs = [started() for _ in range(5)]
        assert [found for _, found in jobs] == [[f"cuda:{index}"] for index in (0, 1, 2, 3, 0)]
        jobs[2][0].close()
        assert started()[1] == ["cuda:2"] and started("trainer.devices=[3]")[1] == ["cuda:3"]
        for stack, _ in jobs:
            stack.close()
        pairs = [started("trainer=ddp") for _ in range(2)]
        assert [found for _, found in pairs] == [["cuda:0", "cuda:1"], ["cuda:2", "cuda:3"]]


def test_a_command_takes_one_gpu_or_those_of_its_option(tmp_path, monkeypatch, tiny_bert, four_gpus):
    used, features = set(), Encoder.features

    def on_cpu(encoder, inputs, devices, **options):
        used.add(tuple(devices))
        return features(encoder, inputs, **options)

    monkeypatch.setattr(Encoder, "features", on_cpu)
    monkeypatch.chdir(tmp_path)
    tickets([12, 8, 5]).to_csv("t.csv", index=False)
    fit = f"fit t.csv --label topic --text body --encoder {tiny_bert} --out m"
    for line, expected in ((fit, ("cuda:0",)), (f"{fit} --device cuda:1,cuda:3", ("cuda:1", "cuda:3"))):
        used.clear()
        main(line.split())
        assert used == {expected}
    used.clear()
    main(["predict", "m", "t.csv", "--device", "cpu"])
    assert used == {("cpu",)} and "TAILMARGIN_DEVICE" not in os.environ


def test_a_device_that_is_not_there_is_named(monkeypatch):
    for name in ("cuda:99", "graphics"):
        monkeypatch.setenv("TAILMARGIN_DEVICE", name)
        with pytest.raises(InputError, match=f"The device {name} cannot be used"):
            devices.default_devices()


def test_adapters_leave_the_gpus_generators_alone():
    with mock.patch("torch.cuda.manual_seed_all") as seeded:
        add_lora(torch.nn.ModuleDict({"query": torch.nn.Linear(4, 4)}), 2, 0, "tiny")
    assert not seeded.called


def test_encoding_halves_its_batch_when_memory_runs_out(tiny_dino):
    encoder, images = hf_encoder(tiny_dino, "images"), load_digits().test.inputs[np.arange(37)]
    expected, sizes, room = encoder.features(images, cached=False), [], [5]

    def fits(_, inputs):
        sizes.append(len(inputs[0]))
        if sizes[-1] > room[0]:
            raise torch.OutOfMemoryError

    encoder.body.register_forward_pre_hook(fits)
    np.testing.assert_allclose(encoder.features(images, cached=False), expected, atol=1e-5)
    assert sizes == [16, 8, *[4] * 9, 1]
    room[0] = 0
    with pytest.raises(InputError, match="no memory for even one example"):
        encoder.features(images, cached=False)


def test_long_texts_come_in_smaller_batches():
    texts = Texts(np.array(["short"] * 32 + ["x" * 4096] * 9, dtype=object))
    batches = mapped(lambda batch: batch, ByteBatcher("", None), texts, np.arange(41), torch.device("cpu"))
    assert list(map(len, batches)) == [32, 4, 4, 1]


def test_training_that_runs_out_of_memory_names_the_keys(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Network, "forward", mock.Mock(side_effect=torch.OutOfMemoryError))
    assert "Lower backbone.batch_size" in job(tmp_path, *NETWORK, succeeds=False)
    assert "Traceback" not in capsys.readouterr().err


class Waits(torch.overrides.TorchFunctionMode):
    """Notes each call that on a GPU would read a value back, or copy one there from pageable memory."""

    NAMES = ("item", "tolist", "cpu", "numpy", "nonzero", "unique", "tensor", "new_tensor", "equal")

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in (*self.NAMES, "__bool__", "__float__", "__int__", "__index__"):
            self.calls.append(function.__name__)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("loss", ["loss=ldam loss.defer=0", "loss=ma backbone.sam=0.05", "loss=vs backbone.mixup=1"])
def test_no_step_makes_a_call_that_would_wait_for_a_device(tmp_path, monkeypatch, loss):
    waits = Waits()
    watched = watch_steps(monkeypatch, lambda: waits)
    recipe = ["backbone.augment=true", "backbone.batch_size=28", "trainer.max_epochs=2", *loss.split()]
    job(tmp_path, *NETWORK, *recipe)
    assert watched == [0, 1, 2] and waits.calls == []
    with waits:
        float(torch.ones(1))
    assert waits.calls == ["__float__"]


def test_a_run_says_its_images_a_second(tmp_path, capsys, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(callbacks, "_clock", lambda device: next(ticks))
    results = job(tmp_path, *NETWORK, "trainer.max_epochs=3")
    assert results["solver"]["examples_a_second"] == 101 / 2  # An epoch has three ticks, and validation takes one.
    assert "Trained on 50 images a second, on cpu in 32-true." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("device", "capability", "expected"),
    [("cuda:0", (9, 0), "bf16-mixed"), ("cuda:0", (7, 5), "16-mixed"), ("cuda:0", (6, 1), "32-true")],
)
def test_training_is_mixed_where_the_card_is_faster_in_it(monkeypatch, device, capability, expected):
    monkeypatch.delenv("TAILMARGIN_PRECISION")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    assert training_precision(device) == expected and training_precision("mps") == "32-true"


def test_a_users_loss_stays_in_single_precision_when_training_is_mixed(tmp_path, monkeypatch):
    monkeypatch.setenv("TAILMARGIN_PRECISION", "bfloat16")
    results = job(tmp_path, *NETWORK, "loss=torch", "loss._target_=parts.InSinglePrecision", "trainer.max_epochs=1")
    assert results["solver"]["precision"] == "bf16-mixed"


def test_only_a_large_descent_takes_the_gpu_unasked(four_gpus):
    def chosen(entries, **given):
        return TrainerSettings(given).for_descent(entries)["accelerator"]

    assert [chosen(1e4), chosen(1e9), chosen(1e4, accelerator="gpu")] == ["cpu", "cuda", "cuda"]


@pytest.mark.parametrize("optimizer", ["sgd", "adamw"])
def test_a_gpus_fused_steps_with_channels_last_are_resumed_without_either(tmp_path, monkeypatch, optimizer):
    recipe = [f"backbone.optimizer={optimizer}", "backbone.scheduler=constant", "backbone.lr=1e-3"]
    few = ["dataset=digits", "dataset.classes=[0,1]", "dataset.counts=[10,6]", "dataset.test_counts=2"]
    overrides = [*few, "loss=ce", "backbone=resnet32", *recipe, "trainer.precision=64-true", "trainer.max_epochs=4"]
    job(tmp_path / "plain", *overrides)
    with monkeypatch.context() as patch:
        patch.setattr(NetworkModule, "is_on_cuda", True)  # torch has both on the CPU too
        job(tmp_path / "begun", *overrides, "trainer.max_epochs=2")
        job(tmp_path / "mixed", *overrides, "trainer.max_epochs=1", "trainer.precision=bf16-mixed")  # which clips
    (stored,) = torch.load(tmp_path / "begun" / CHECKPOINT)["optimizer_states"]
    assert stored["param_groups"][0]["fused"]
    assert not all(each.is_contiguous() for state in stored["state"].values() for each in state.values())
    job(tmp_path / "ended", *overrides, f"resume={tmp_path / 'begun'}")
    torch.testing.assert_close(
        stored_weights(tmp_path / "ended"), stored_weights(tmp_path / "plain"), atol=1e-5, rtol=0
    )


def test_only_a_long_plain_run_on_a_gpu_is_compiled_unasked(monkeypatch, capsys):
    gpu, cpu = torch.device("cuda"), torch.device("cpu")
    monkeypatch.setattr(compiling, "_compilers_fault", lambda device: None)
    assert compiling.should_compile("auto", gpu, 17_000, True) and compiling.should_compile(True, cpu, 1, False)
    for case in (("auto", gpu, 850, True), ("auto", gpu, 17_000, False), ("auto", cpu, 17_000, True)):
        assert not compiling.should_compile(*case)
    monkeypatch.setattr(compiling, "_compilers_fault", lambda device: "no C compiler")
    assert not compiling.should_compile("auto", gpu, 17_000, True) and "no C compiler" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"no C compiler.*backbone\.compile=auto"):
        compiling.should_compile(True, gpu, 1, True)


@pytest.mark.slow
def test_a_compiled_network_gets_the_same_weights(tmp_path, capsys, tiny_dino):
    overrides = ["experiment=lift", *UNEVEN, f"backbone.model={tiny_dino}", "backbone.batch_size=28"]
    for asked in ("true", "auto"):
        job(tmp_path / asked, *overrides, "trainer.max_epochs=2", f"backbone.compile={asked}")
        assert ("32-true, compiled." in capsys.readouterr().err) == (asked == "true")
    weights = [stored_weights(tmp_path / asked) for asked in ("true", "auto")]
    torch.testing.assert_close(*weights, atol=1e-5, rtol=1e-5)  # The head trains in single precision.


def test_single_precision_is_not_tf32(tmp_path, monkeypatch, tiny_dino):
    allowed, forward = set(), torch.nn.Conv2d.forward

    def noted(layer, maps):
        if len(maps) > 2:  # which leaves out the trials on the CPU while a network is built
            allowed.add(torch.backends.cudnn.allow_tf32)
        return forward(layer, maps)

    monkeypatch.setattr(torch.nn.Conv2d, "forward", noted)
    job(tmp_path / "trained", *NETWORK, "trainer.max_epochs=1")
    job(tmp_path / "frozen", *UNEVEN, "encoder=hf", f"encoder.model={tiny_dino}")
    assert allowed == {False} and torch.backends.cudnn.allow_tf32


def test_apples_gpus_get_no_channels_last(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "to", lambda tensor, device, **_: tensor)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor)
    batch = torch.zeros(2, 3, 4, 4).contiguous(memory_format=torch.channels_last)
    assert [on_device(batch, torch.device(name)).is_contiguous() for name in ("mps", "cuda")] == [True, False]


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_gpus_talk_through_gloo_where_there_is_no_nccl(monkeypatch, has_nccl, backend):
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    strategy = trainer.strategy_for({"accelerator": "cuda", "devices": [0, 1], "num_nodes": 1})
    assert strategy.process_group_backend == backend


def test_a_run_goes_on_while_its_metrics_are_open_in_excel(tmp_path, monkeypatch):
    replace = Path.replace

    def as_on_windows(path, target):
        if target.name == "metrics.csv" and target.exists():
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.warns(UserWarning, match=r"all the metrics are in metrics-3\.csv"):
        job(tmp_path, *NETWORK, "trainer.max_epochs=3")
    assert [row["step"] for row in read_csv(tmp_path / "metrics-3.csv")] == ["1", "2", "3"]


def test_a_rank_waits_only_so_long_for_one_that_is_not_there(tmp_path, monkeypatch):
    for name, value in {"JOB_ID": "7", "STEP_ID": "0", "STEP_NUM_TASKS": "2", "PROCID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(presence, "_ABSENCE", 1)
    monkeypatch.setattr(presence, "_presence", None)
    presence.show_presence(tmp_path)
    with pytest.raises(InputError, match="Rank 1 has not been seen"), ranks.connected(tmp_path, 1, 1, ()):
        pass


def test_a_small_descent_runs_on_one_thread(tmp_path, monkeypatch):
    counts = set()

    def noting(method):
        def noted(*arguments):
            blas = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
            counts.update({torch.get_num_threads(), *blas})
            return method(*arguments)

        return noted

    for name in ("__init__", "training_step", "gap"):
        monkeypatch.setattr(Descent, name, noting(getattr(Descent, name)))
    with threadpool_limits(2), devices.torch_threads(2):
        job(tmp_path, *UNEVEN, "solver=gd", "solver.steps_per_epoch=2", "trainer.max_epochs=1")
    assert counts == {1}
