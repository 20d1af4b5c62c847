"""What started this process, and which rank it is, as its environment tells."""

import os

RANK_VARIABLE = "TAILMARGIN_RANK"


def cluster_and_rank() -> tuple[str, int]:
    """Return what started the ranks, which is "torchrun", "slurm" or "local", and this process's rank."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return "torchrun", int(os.environ["RANK"])
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        return "slurm", int(os.environ["SLURM_PROCID"])
    return "local", int(os.environ.get(RANK_VARIABLE, 0))


def local_rank() -> int:
    """Return this process's rank among those on its node."""
    if cluster_and_rank() == ("local", 0):
        return 0
    return int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0)))


def slurm_step() -> str | None:
    """Return a name that all the ranks of this Slurm step agree on, or None if Slurm started no ranks."""
    if cluster_and_rank()[0] != "slurm":
        return None
    return ".".join(os.environ.get(f"SLURM_{name}", "0") for name in ("JOB_ID", "STEP_ID"))
