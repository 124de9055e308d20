"""A published dataset's versions, and every decision about them. Nothing here does I/O."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, computed_field, model_validator

VERSIONS = "versions"

Step = Literal["keep", "hold", "restore", "resume", "build"]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Version(_Record):
    # Names come back from storage and are joined to paths that get deleted, hence the pattern.
    name: Annotated[str, Field(pattern=r"^[0-9]{8}T[0-9]{6}Z-[0-9a-f]{8}$")]
    digest: str
    """Of everything that decides the store's content."""
    fingerprint: str
    seed: int
    period: str | None = None
    published: AwareDatetime | None = None
    retired: AwareDatetime | None = None
    """When it last stopped being current. Readers may still have it open."""

    @property
    def store(self) -> str:
        return f"{VERSIONS}/{self.name}.zarr"


class History(_Record):
    """The content of a dataset's pointer. It lists every store that fieldmill has made there."""

    fieldmill_pointer: Literal[1] = 1
    current: str | None = None
    decided: AwareDatetime | None = None
    """When the command began that chose the current version."""
    versions: tuple[Version, ...] = ()
    """Verified and whole, oldest first. Any after the current one were rolled back."""
    building: Version | None = None
    deleting: tuple[Version, ...] = ()

    @computed_field  # type: ignore[prop-decorator]
    @property
    def store(self) -> str | None:
        """All that a reader needs: the current version's path, relative to the dataset."""
        return self.served.store if self.served else None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [each.name for each in (*self.versions, self.building, *self.deleting) if each]
        if len(set(names)) < len(names) or (not self.served and (self.current or self.versions)):
            raise ValueError("the versions contradict each other")
        return self

    @property
    def served(self) -> Version | None:
        return next((each for each in self.versions if each.name == self.current), None)

    @property
    def earlier(self) -> tuple[Version, ...]:
        return self.versions[: self.versions.index(self.served)] if self.served else ()

    @property
    def rolled_back(self) -> tuple[Version, ...]:
        return self.versions[len(self.earlier) + 1 :]

    def matching(self, digest: str) -> list[Version]:
        return [each for each in self.versions if each.digest == digest]

    def next_step(self, wanted: Version, broken: set[str]) -> tuple[Step, Version]:
        """What brings the dataset to `wanted`, and with which version. `broken` ones lack files."""
        usable = [each for each in self.matching(wanted.digest) if each.name not in broken]
        if self.served and self.served in usable:
            return "keep", self.served
        for version in self.rolled_back:
            if version.digest == wanted.digest:
                return "hold", version
        if usable:
            return "restore", usable[-1]
        if (begun := self.building) and begun.digest == wanted.digest and begun.name not in broken:
            return "resume", begun
        return "build", wanted

    def begin(self, version: Version | None) -> Self:
        """Note the version being built, and give up any other that was left unfinished."""
        abandoned = (self.building,) if self.building and self.building != version else ()
        return self._with(building=version, deleting=self.deleting + abandoned)

    def publish(self, version: Version, decided: datetime, now: datetime) -> Self:
        """Make `version` the newest. Those rolled back become the oldest, so are pruned first."""
        order = (*self.rolled_back, *self.earlier, self.served)
        others = [each for each in order if each and each.name != version.name]
        building = None if self.building == version else self.building
        listed = (*others, version.model_copy(update={"published": now}))
        moved = self.model_copy(update={"versions": listed, "building": building})
        return moved.switch(version.name, decided, now)

    def switch(self, name: str, decided: datetime, now: datetime) -> Self:
        """Serve another of the versions, leaving their order alone."""
        retired = {self.current: now, name: None}
        versions = tuple(
            each.model_copy(update={"retired": retired.get(each.name, each.retired)})
            for each in self.versions
        )
        return self._with(current=name, decided=decided, versions=versions)

    def expire(self, keep: int, grace: timedelta, now: datetime) -> Self:
        """Mark for deletion what is beyond the last `keep`, and was replaced `grace` ago."""
        beyond = self.earlier[: max(len(self.earlier) + 1 - keep, 0)]
        expired = tuple(each for each in beyond if each.retired and now - each.retired >= grace)
        kept = tuple(each for each in self.versions if each not in expired)
        return self._with(versions=kept, deleting=self.deleting + expired)

    def forget(self, version: Version) -> Self:
        return self._with(deleting=tuple(each for each in self.deleting if each != version))

    def _with(self, **changes: object) -> Self:
        return type(self).model_validate(dict(self) | changes)


def version_name(now: datetime, token: str) -> str:
    return f"{now.astimezone(UTC):%Y%m%dT%H%M%SZ}-{token}"
