"""Run a survey, or resume one."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from ehtclosure._core.data.band import Band, digest, joint_target
from ehtclosure._errors import warn
from ehtclosure._io.load import load_bands
from ehtclosure._results.kinds import REPORT
from ehtclosure._results.migration import SURVEY_DEFAULTS
from ehtclosure._results.ownership import SURVEY_MANIFEST, SURVEY_SUMMARIES, ResultGuard
from ehtclosure._workflows.data.observed import prepared
from ehtclosure._workflows.options.data import DataOptions
from ehtclosure._workflows.running.executors import executor
from ehtclosure._workflows.survey import store
from ehtclosure._workflows.survey.earlier import under_earlier_names
from ehtclosure._workflows.survey.plan import Plan, read_plan
from ehtclosure._workflows.survey.products import table_row, write_report, write_table
from ehtclosure._workflows.survey.task import Task, with_first_looks

_TABLE_REFRESH_SECONDS = 30


def survey(
    plan: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Image over a grid of settings, and return the table that is also in ``results.csv``.

    Runs that `output` already holds, for the same data and settings, are not repeated.

    Parameters
    ----------
    plan
        A TOML file, or a dictionary with its keys: ``files``, ``settings``, ``grid``, ``max_chi2``.
    workers
        Local processes; by default one for each core. 1 runs everything in this process.
    scheduler
        The address of a Dask scheduler, or a Dask cluster object, to run on instead.
    """
    folder = Path(output).expanduser()
    version = store.check_folder(folder)
    checked = read_plan(plan, SURVEY_DEFAULTS[version])
    tasks = _tasks(checked)
    if version < store.NAMED_BY_BYTES:
        tasks = under_earlier_names(folder, tasks)
    written = SURVEY_MANIFEST, *SURVEY_SUMMARIES, *(store.image_file(task.name) for task in tasks)
    ResultGuard(inputs=checked.inputs, kind="survey").check(folder, written)
    rows: dict[str, dict[str, Any]] = {}

    def table_so_far() -> pd.DataFrame:
        return pd.DataFrame([rows[task.name] for task in tasks if task.name in rows])

    def refresh_table() -> None:
        # The table of an earlier plan stays with its report, until both can be replaced.
        if rows and not (folder / REPORT).exists():
            write_table(folder, table_so_far())

    def say(text: str) -> None:
        if progress:
            tqdm.write(text, file=sys.stderr)

    with executor(workers, scheduler, say) as execute, store.opened(folder, version):
        for task in tasks:
            if record := store.finished_record(folder, task.name):
                rows[task.name] = table_row(task, record, checked.max_chi2)
        pause = 0.2 if sys.stderr.isatty() else _TABLE_REFRESH_SECONDS
        bar = tqdm(
            total=len(tasks), initial=len(rows), unit="run", mininterval=pause, disable=not progress
        )
        finished = execute(
            with_first_looks([task for task in tasks if task.name not in rows], execute)
        )
        refreshed = time.monotonic()
        try:
            with bar, contextlib.closing(finished):
                for task, outcome in finished:
                    store.save(folder, task, outcome)
                    rows[task.name] = table_row(task, outcome.record, checked.max_chi2)
                    bar.update()
                    if time.monotonic() > refreshed + _TABLE_REFRESH_SECONDS:
                        refresh_table()
                        refreshed = time.monotonic()
        finally:
            refresh_table()
        table = table_so_far()
        write_report(folder, table, checked, joint_target(tasks[0].bands))
    for column, what in (("reason", "failed"), ("warnings", "gave warnings")):
        if len(texts := table[column][table[column] != ""]):
            warn(
                f"{len(texts)} of {len(table)} runs {what}, listed in results.csv; "
                f"the first: {texts.iloc[0]}"
            )
    return table


def _tasks(plan: Plan) -> list[Task]:
    """The data are loaded once, and prepared once for each selection and averaging time."""
    bands, tasks = functools.cache(functools.partial(load_bands, plan.observations)), []
    data: dict[Any, tuple[str, list[Band]]] = {}
    preparing = DataOptions.meanings().keys() - {"snrcut"}  # each run makes its own cut
    for run in plan.runs:
        if (key := tuple(getattr(run, name) for name in preparing)) not in data:
            ready = prepared(bands(run.source), run)
            data[key] = digest(ready), ready
        tasks.append(Task(store.run_name(data[key][0], run), run, data[key][1]))
    return tasks
