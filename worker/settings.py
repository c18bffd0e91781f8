"""The service's settings. Each is read from an environment variable: `lease_seconds` is OED_LEASE_SECONDS."""

import re
from dataclasses import fields
from functools import cached_property
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PositiveInt, ValidationError, create_model, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from oedengine.errors import Fault, ProblemError
from oedengine.problem.limits import Limits

MIB = 2**20


def _split(value: Any) -> Any:
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def as_prefix(path: str) -> str | None:
    """The path with a slash before it and none after; None unless it is safe in any link."""
    prefix = f"/{path.strip('/')}".rstrip("/")
    return prefix if re.fullmatch(r"(/[\w~-][\w.~@:+-]*)*", prefix, re.ASCII) else None


Listed = Annotated[list[str], NoDecode, BeforeValidator(_split)]
Amount = Annotated[float, Field(gt=0, le=1e9)]


class _Environment(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="OED_", env_ignore_empty=True)


_LIMITS: dict[str, Any] = {field.name: (PositiveInt, field.default) for field in fields(Limits)}
_LimitSettings = create_model("_LimitSettings", __base__=_Environment, **_LIMITS)


class Settings(_Environment):
    """docs/reference/settings.md describes each of these, and those of `Limits`."""

    redis_url: str | None = Field(None, repr=False)
    api_keys: Listed = Field([], repr=False)
    allow_unauthenticated: bool = False
    allowed_hosts: Listed = []
    root_path: str = ""

    max_body_mib: Amount = 32
    max_queued_jobs: PositiveInt = 1000
    max_run_seconds: Amount = 86_400
    max_iterations: PositiveInt = 1_000_000
    max_iterates_mib: Amount = 8
    max_worker_memory_mib: PositiveInt | None = None
    max_check_seconds: Amount = 30
    max_check_memory_mib: PositiveInt = 2048
    max_checks: PositiveInt = 8
    retention_days: Amount | None = None

    threads: PositiveInt | None = None
    lease_seconds: Amount = 7
    slice_seconds: Amount = 2
    share_seconds: Amount = 0.05
    wrap_up_seconds: Amount = 60

    @field_validator("redis_url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is not None:
            from worker.connection import connection_options

            connection_options(url)
        return url

    @field_validator("api_keys")
    @classmethod
    def _check_keys(cls, keys: list[str]) -> list[str]:
        if not all(key.isascii() and key.isprintable() for key in keys):
            raise ValueError("a key must be printable ASCII, since it travels in a header")
        return keys

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, path: str) -> str:
        if (prefix := as_prefix(path)) is None:
            raise ValueError("must be a plain path, such as /oed")
        return prefix

    @cached_property
    def limits(self) -> Limits:
        return Limits(**_LimitSettings().model_dump())

    @property
    def worker_memory_mib(self) -> int:
        """The default leaves room for the interpreter, and for an estimate that falls short."""
        return self.max_worker_memory_mib or self.limits.max_memory_mib * 3 // 2 + 512

    @property
    def beat_seconds(self) -> float:
        return min(0.25, self.lease_seconds / 10)

    @property
    def sweep_seconds(self) -> float:
        return min(1, self.lease_seconds / 5)


def read_settings() -> Settings:
    """Raises ProblemError, which names the variables but never repeats their values: some are secret."""
    try:
        settings = Settings()
        _ = settings.limits
    except ValidationError as error:
        raise ProblemError(
            Fault(
                f"OED_{str(detail['loc'][0]).upper()}",
                detail["msg"].replace("Input should", "must").removeprefix("Value error, "),
            )
            for detail in error.errors()
        ) from None
    return settings
