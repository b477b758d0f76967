"""`pfcflow.run_sweep`."""

import logging
import os
from pathlib import Path

import xarray as xr
from distributed import Client

from pfcflow.analysis.summary import describe_failures
from pfcflow.config import ConfigSource, load_config
from pfcflow.errors import InputError
from pfcflow.runs.stopping import StopRequest
from pfcflow.store.reading import open_store
from pfcflow.sweeps.driver import SweepDriver
from pfcflow.sweeps.venue import Venue

_log = logging.getLogger(__name__)


def run_sweep(
    config: ConfigSource,
    out: str | os.PathLike[str],
    client: Client | None = None,
    *,
    overwrite: bool = False,
) -> xr.Dataset:
    """Do a sweep, or what is left of it in the store `out`, and return it.

    Without a Dask `client`, local workers are started for the call. A member that fails gets the status
    `error` and a warning, and the next call tries it again. SIGINT, SIGTERM and SIGUSR1 first store the
    results that have arrived, and then have their usual effect.
    """
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"`out` must be the path of the sweep's store, not {out!r}")
    if client is not None and not isinstance(client, Client):
        raise InputError(f"`client` must be a distributed.Client, not {type(client).__name__}")
    path = Path(out).expanduser()
    with StopRequest() as stop:
        SweepDriver(load_config(config), path, Venue(running=client), overwrite=overwrite).execute(stop)
    stop.pass_on()
    sweep = open_store(path)
    for line in describe_failures(sweep):
        _log.warning("%s", line)
    return sweep
