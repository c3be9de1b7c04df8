"""Serving a study as a Prefect deployment."""

import asyncio
import os
from datetime import timedelta
from typing import Any

from flows.prefect_setup import configured_server
from flows.runner import default_folder
from flows.study.study import Study, StudyLike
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
    check_server()
    with open_store(address, create=True):
        pass
    folder = os.path.abspath(out or default_folder(loaded.name))
    runner = Runner(name=f"polymarch-{slug(loaded.name)}", limit=1, query_seconds=_POLL_SECONDS)
    runner.add_flow(
        study_flow,
        name=slug(loaded.name),
        schedule=schedule,
        parameters={"study": str(loaded.path.resolve()), "store": address, "out": folder, **settings},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    asyncio.run(runner.start())
