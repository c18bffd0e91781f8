"""Which proxy of the environment, if any, leads to the service."""

from urllib.request import getproxies, proxy_bypass

import httpx

from oedclient.hosts import as_address, is_loopback
from oedengine.errors import ProblemError


def _proxy_for(service: httpx.URL) -> tuple[str, str] | None:
    """The variable that applies, and its value. None for this machine, as a proxy would only see the key."""
    host = service.host.rstrip(".")
    address = as_address(host)
    if is_loopback(host) or host.endswith(".localhost") or (address and address.is_unspecified):
        return None
    proxies = getproxies()
    scheme = next((scheme for scheme in (service.scheme, "all") if proxies.get(scheme)), None)
    exempt = {entry.strip().rpartition("://")[2] for entry in proxies.get("no", "").split(",")}
    if scheme is None or exempt & {"*", host, service.netloc.decode()} or proxy_bypass(service.netloc.decode()):
        return None
    return f"{scheme.upper()}_PROXY", proxies[scheme]


def transport_to(service: httpx.URL) -> httpx.BaseTransport:
    """httpx would set up every proxy of the environment, and fail on one that it will never use."""
    if (chosen := _proxy_for(service)) is None:
        return httpx.HTTPTransport()
    variable, proxy = chosen
    try:
        return httpx.HTTPTransport(proxy=proxy if "://" in proxy else f"http://{proxy}")
    except ImportError:
        reason = 'is a SOCKS proxy, which needs `pip install "httpx[socks]"`'
    except (ValueError, httpx.InvalidURL):
        reason = "must start with http://, https:// or socks5://"
    raise ProblemError.at(variable, f"{reason}; or add {service.host} to NO_PROXY")
