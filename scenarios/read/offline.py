"""This module keeps GDAL off the network. Every file that rasterio or pyogrio opens is opened inside its contexts.

A file can name an address in many places: a CRS, a schema, a mask, the source of a virtual layer. Whichever driver
follows it, the request is made by curl, so that is where it is stopped.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NO_PROXY_AT_ALL = "offline://ilacsim.invalid"
"""curl knows no such kind of proxy, and gives up before it looks up a name or opens a socket."""
_OFFLINE = {
    "GDAL_HTTP_PROXY": _NO_PROXY_AT_ALL,
    "GDAL_HTTPS_PROXY": _NO_PROXY_AT_ALL,
    "GDAL_HTTP_MAX_RETRY": "0",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
}
_one_at_a_time = threading.RLock()


@contextmanager
def _without_proxy_exceptions() -> Iterator[None]:
    """Hide the hosts that the environment exempts from a proxy, as curl would go straight to them."""
    with _one_at_a_time:
        exempt = {name: os.environ.pop(name) for name in ("no_proxy", "NO_PROXY") if name in os.environ}
        try:
            yield
        finally:
            os.environ.update(exempt)


@contextmanager
def offline_rasterio(**options: str) -> Iterator[None]:
    """Keep rasterio offline, and set any other configuration options of GDAL that are given."""
    import rasterio

    with _without_proxy_exceptions(), rasterio.Env(**_OFFLINE, **options):
        yield


@contextmanager
def offline_pyogrio() -> Iterator[Any]:
    """Yield pyogrio with its own GDAL offline. The calling program gets its settings back afterwards."""
    import pyogrio

    with _without_proxy_exceptions():
        before = {name: pyogrio.get_gdal_config_option(name) for name in _OFFLINE}
        pyogrio.set_gdal_config_options(_OFFLINE)
        try:
            yield pyogrio
        finally:
            pyogrio.set_gdal_config_options(before)
