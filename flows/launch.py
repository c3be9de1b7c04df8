"""Starting a run, through Prefect or directly."""

import os
from typing import Any

from flows.enumeration import check_limits
from flows.requirements import RequirementError
from flows.runner import run_study
from flows.study.study import Study, StudyLike
from graphstore.opening import Address, open_store, resolve_address
from pipeline.errors import InputError


def run(
    study: StudyLike,
    store: Address = None,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    max_regions: int | None = None,
    max_seconds: float | None = None,
    prefect: bool | None = None,
    dask: str | None = None,
    report: bool = True,
) -> dict[str, Any]:
    """Run a study file or a bundled example as `polymarch run` does, and return its summary.

    With `out`, summary.json and report.html are written there. A run that a limit stopped says so in `stopped`, and
    `requirements` lists any that are unmet. By default it goes through Prefect when a server is configured.
    """
    from flows.prefect_setup import configured_server, one_message

    check_limits(workers, max_regions, max_seconds, dask)
    if dask and prefect is False:
        raise InputError("Dask tiles are Prefect tasks, so --dask cannot go with --no-prefect")
    address, folder = resolve_address(store), None if out is None else os.path.abspath(out)
    limits = workers, max_regions, max_seconds, dask, report
    if not (prefect or dask or (prefect is None and configured_server())):
        return run_study(os.fspath(study), address, folder, *limits)

    # Bad input is refused here, before it can become a failed flow run.
    path = Study(study).path.resolve()
    from flows import prefect_flows

    with one_message():
        prefect_flows.check_server()
    if dask:
        from flows.cluster import count_threads

        count_threads(dask)
    with one_message(), open_store(address, create=True):
        try:
            return dict(prefect_flows.study_flow(str(path), address, folder, *limits))
        except RequirementError as error:
            return error.summary
