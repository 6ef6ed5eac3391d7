"""The text of a URL and its options: which file system gets which option, and what must never be shown."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from fsspec.registry import known_implementations

# A URL's login, its password up to any slash (where a library may cut it), and its query string.
_SECRET_PARTS = [re.compile(part) for part in (r"://([^@]+)@", r"://[^@:/]*:([^@/]+)[^@]*@", r"\?(.*=.*)")]
_SECRET_OPTION = re.compile("key|secret|token|pass|auth|credential|connection_string", re.IGNORECASE)

WEB = ("http", "https")
_CACHE_PREFIX = re.compile(r"^((simplecache|filecache|blockcache|cached)(://)?::)+")
# Of the file systems that wrap another, such as zip and the caches.
_WRAPPER_OPTIONS = {"cache_storage", "cache_check", "check_files", "expiry_time", "same_names", "compression"}
_REQUEST_OPTIONS = {"headers", "cookies", "auth", "params", "proxy", "proxy_auth", "proxy_headers", "ssl"}
_WEB_OPTIONS = _REQUEST_OPTIONS | {
    *("allow_redirects", "max_redirects", "timeout", "verify_ssl", "server_hostname", "middlewares"),
    *("block_size", "cache_type", "cache_options", "client_kwargs", "encoded", "get_client"),
}
_S3_CLIENT_OPTION = re.compile("aws_.*|endpoint_url|region_name|api_version|use_ssl|verify|config")
_CONNECT_SECONDS, _SILENT_SECONDS = 30, 120


def redact(url: str) -> str:
    """`url` without a user name, password or query string."""
    if "://" not in url:
        return url
    return re.sub(r"\?.*=.*", "", re.sub(r"://[^@]*:[^@]*@|://[^/@]*@", "://", url))


def without_secrets(text: str, url: str, options: Mapping[str, Any]) -> str:
    """The text of another library's error, which may quote the URL or its options."""
    in_url = [part for pattern in _SECRET_PARTS for part in pattern.findall(url)]
    text = re.sub(r"\?\S*=[^\s'\"]*", "", text)  # a query string, however that library has escaped it
    for secret in sorted([*in_url, *_secret_options(options)], key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _secret_options(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secret_options(value)
        elif value and isinstance(value, str) and _SECRET_OPTION.search(name):
            yield value


def protocols(url: str) -> list[str]:
    """Of each link in a chain such as zip://a.csv::s3://bucket/b.zip. The last one holds the bytes."""
    *wrappers, last = url.split("::")
    return [link.partition("://")[0] for link in (*wrappers, last if "://" in last else "file")]


def without_cache(url: str) -> str:
    return _CACHE_PREFIX.sub("", url)


def joined(url: str, name: str) -> str:
    """The URL of `name` inside the folder `url`. On the web, a query string stays at the end."""
    path, mark, query = url.partition("?") if protocols(url)[-1] in WEB else (url, "", "")
    return f"{path.rstrip('/')}/{name}{mark}{query}"


def options_for(url: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments for `fsspec.url_to_fs`.

    One `storage_options` serves all the URLs of a call, so each file system gets only what is meant for it.
    Options under the name of a protocol, as in {"s3": {...}}, go to that protocol alone.
    """
    named = {name: dict(value) for name, value in given.items() if _names_a_protocol(name, value)}
    flat = {name: value for name, value in given.items() if name not in named}
    *wrappers, last = protocols(url)
    wrapping = {name: flat.pop(name) for name in _WRAPPER_OPTIONS.intersection(flat)}
    if last in WEB:
        own = _with_timeouts(_web_options(flat) | named.get("http", {}) | named.get("https", {}))
    elif last in ("s3", "s3a"):
        own = {name: value for name, value in flat.items() if name not in _REQUEST_OPTIONS}
        own |= named.get(last, {})
    else:
        own = flat | named.get(last, {})
    if not wrappers:
        return (wrapping if "compression" in wrapping else {}) | own
    own |= own.pop("target_options", {})
    return {**wrapping, **{name: named[name] for name in wrappers if name in named}, last: own}


def _names_a_protocol(name: str, value: object) -> bool:
    return name in known_implementations and isinstance(value, Mapping)


def _web_options(options: Mapping[str, Any]) -> dict[str, Any]:
    own = {name: value for name, value in options.items() if name in _WEB_OPTIONS}
    session = own.get("client_kwargs", {}).items()
    return own | {"client_kwargs": {name: v for name, v in session if not _S3_CLIENT_OPTION.fullmatch(name)}}


def _with_timeouts(options: dict[str, Any]) -> dict[str, Any]:
    """aiohttp ends any request after five minutes. A long download is fine, as long as it is not silent."""
    from aiohttp import ClientTimeout

    timeout = ClientTimeout(total=None, sock_connect=_CONNECT_SECONDS, sock_read=_SILENT_SECONDS)
    return options | {"client_kwargs": {"timeout": timeout, **options["client_kwargs"]}}
