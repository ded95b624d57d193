"""The workers that replicates run on."""

from kalmanlib import _workers
from kalmanlib._workers import WorkerError, Workers

__all__ = ["WorkerError", "Workers", "start_workers"]


def start_workers(jobs: int, scheduler: str | None) -> Workers:
    """The workers that the command's options ask for."""
    advice = "finished replicates are kept, so the same command resumes"
    return _workers.start_workers(jobs, scheduler, advice)
