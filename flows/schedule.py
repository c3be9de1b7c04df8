"""Serving a study as a Prefect deployment."""

import asyncio
import hashlib
import os
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

import filelock

from flows.prefect_setup import configured_server, one_message, prepare
from flows.runner import default_folder
from flows.study.study import Study, StudyLike
from graphstore.local.home import Home
from graphstore.opening import Address, open_store, resolve_address
from pipeline.errors import InputError

_POLL_SECONDS = 2


def serve_study(
    study: StudyLike, store: Address, cron: str | None, every: float | None, out: str | None, **settings: Any
) -> None:
    """Run a study on a schedule until interrupted. Each run reads the study and its network afresh."""
    if (cron is None) == (every is None):
        raise InputError("give either --cron or --every")
    if every is not None and not 1 <= every <= 10**9:
        raise InputError(f"--every must be at least 1 second, not {every:g}")
    loaded, address = Study(study), resolve_address(store)
    prepare()
    from prefect.deployments.runner import EntrypointType
    from prefect.runner import Runner
    from prefect.schedules import Cron, Interval

    from flows.prefect_flows import check_server, slug, study_flow

    try:
        schedule = Interval(timedelta(seconds=every)) if every is not None else Cron(str(cron))
    except ValueError:
        raise InputError(f"--cron {cron!r} is not a cron expression, such as '0 3 * * *'") from None
    if not configured_server():
        raise InputError("schedules need a Prefect server: run `polymarch up`, or set PREFECT_API_URL")
    with one_message():
        check_server()
        with open_store(address, create=True):
            pass
        parameters = {"study": str(loaded.path.resolve()), "store": address, **settings}
        runner = Runner(name=f"polymarch-{slug(loaded.name)}", limit=1, query_seconds=_POLL_SECONDS)
        (home := Home()).make()
        with filelock.FileLock(home.folder / "schedule.lock"):
            suffix = _suffix(f"{study_flow.name}/{slug(loaded.name)}", parameters)
            deployment: Any = runner.add_flow(
                study_flow,
                name=slug(loaded.name) + suffix,
                schedule=schedule,
                parameters=parameters | {"out": os.path.abspath(out or f"{default_folder(loaded.name)}{suffix}")},
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
        asyncio.run(_serve(runner, deployment))


def _suffix(deployment: str, parameters: dict[str, Any]) -> str:
    """What sets a deployment apart, if its plain name belongs to another study file or store."""
    from prefect.client.orchestration import get_client
    from prefect.exceptions import ObjectNotFound

    own = parameters["study"], parameters["store"]
    with suppress(ObjectNotFound), get_client(sync_client=True) as client:
        taken = client.read_deployment_by_name(deployment).parameters
        if (taken.get("study"), taken.get("store")) != own:
            return "-" + hashlib.sha256(repr(own).encode()).hexdigest()[:8]
    return ""


async def _serve(runner: Any, deployment: UUID) -> None:
    import httpx

    async def keep_dropping() -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            with suppress(httpx.HTTPError):  # the runner reports a lost server
                await _drop_missed_runs(deployment)

    await _drop_missed_runs(deployment)
    dropping = asyncio.create_task(keep_dropping())
    try:
        await runner.start()
    finally:
        dropping.cancel()


async def _drop_missed_runs(deployment: UUID) -> None:
    """Of the runs that the schedule has made and that are overdue, one is enough. Runs that people asked for stay."""
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.filters import FlowRunFilter
    from prefect.client.schemas.sorting import FlowRunSort
    from prefect.exceptions import ObjectNotFound

    overdue = {
        "deployment_id": {"any_": [deployment]},
        "state": {"type": {"any_": ["SCHEDULED"]}},
        "expected_start_time": {"before_": datetime.now(UTC)},
        "tags": {"all_": ["auto-scheduled"]},
    }
    async with get_client() as client:
        runs = await client.read_flow_runs(
            flow_run_filter=FlowRunFilter.model_validate(overdue), sort=FlowRunSort.EXPECTED_START_TIME_DESC
        )
        for run in runs[1:]:
            with suppress(ObjectNotFound):
                await client.delete_flow_run(run.id)
