"""The workers that replicates run on."""

from kalmanlib._runtime import workers
from kalmanlib._runtime.workers import WorkerError, Workers

__all__ = ["WorkerError", "Workers", "start_workers"]


def start_workers(jobs: int, scheduler: str | None) -> Workers:
    """The workers that the command's options ask for."""
    advice = "finished replicates are kept, so the same command resumes"
    return workers.start_workers(jobs, scheduler, advice)
