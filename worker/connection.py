"""One reading of OED_REDIS_URL for every connection, and what Redis's refusals mean."""

import re
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.connection import parse_url

_EXAMPLES = "redis://host:6379/0, rediss://… or unix:///path"
# The store reads replies as bytes of protocol 2, whatever the URL asks for another program.
_OURS = {"protocol": 2, "decode_responses": False}
ACL_RULES = "~oed:* resetchannels &oed:* +@all -@admin"
_REFUSALS = {
    "WRONGPASS|NOAUTH|invalid (username-)?password|Authentication required|without any password": (
        "Redis refuses the user or the password of OED_REDIS_URL; write redis://user:password@host:6379/0"
    ),
    "DB index is out of range|SELECT is not allowed": "Redis has no such database; end OED_REDIS_URL with /0",
    "READONLY|read only replica": "this Redis is a read-only replica; point OED_REDIS_URL at its primary",
    "No space left|quota exceeded": "the disk that Redis writes to is full; make room on it",
    "MISCONF": "Redis cannot write to its disk, which may be full; its log has the cause",
    "CERTIFICATE_VERIFY_FAILED": (
        "Redis's certificate is not trusted, or names another host; add ?ssl_ca_certs=FILE to OED_REDIS_URL"
    ),
    "NOPERM|no permissions|user executing the script|ACL failure": (
        f"the Redis user of OED_REDIS_URL lacks a permission; give it `{ACL_RULES}`"
    ),
}


def connection_options(url: str) -> dict[str, Any]:
    """The arguments of redis-py's connection pool. Raises ValueError, which never repeats the URL's secrets."""
    try:
        options, parts = parse_url(url), urlsplit(url)
    except ValueError:
        raise ValueError(f"must look like {_EXAMPLES}; in a password write / ? # as %2F %3F %23") from None
    if parts.fragment or (parts.scheme != "unix" and not re.fullmatch(r"/*[0-9]*/*", parts.path)):
        raise ValueError(f"must look like {_EXAMPLES}, with a number for the database; in a password write # as %23")
    options |= _OURS
    try:
        redis.ConnectionPool(**options).make_connection()  # This does not connect.
    except (TypeError, ValueError, redis.RedisError):
        raise ValueError("has an option after its ? that redis-py does not take; see its from_url") from None
    return options


def explain(error: Exception) -> str | None:
    """The cause and the remedy, unless Redis is merely away."""
    return next((advice for sign, advice in _REFUSALS.items() if re.search(sign, str(error))), None)
