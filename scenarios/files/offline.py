"""GDAL with no way to the network. Every file that rasterio or pyogrio opens is opened inside one of these.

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
    """curl goes straight to the hosts that the environment exempts from a proxy."""
    with _one_at_a_time:
        exempt = {name: os.environ.pop(name) for name in ("no_proxy", "NO_PROXY") if name in os.environ}
        try:
            yield
        finally:
            os.environ.update(exempt)


@contextmanager
def offline_rasterio(**options: str) -> Iterator[None]:
    """With more of GDAL's configuration options, if any are given."""
    import rasterio

    with _without_proxy_exceptions(), rasterio.Env(**_OFFLINE, **options):
        yield


@contextmanager
def offline_pyogrio() -> Iterator[Any]:
    """Gives the module, which has a GDAL of its own. The calling program gets its settings back afterwards."""
    import pyogrio

    with _without_proxy_exceptions():
        before = {name: pyogrio.get_gdal_config_option(name) for name in _OFFLINE}
        pyogrio.set_gdal_config_options(_OFFLINE)
        try:
            yield pyogrio
        finally:
            pyogrio.set_gdal_config_options(before)
