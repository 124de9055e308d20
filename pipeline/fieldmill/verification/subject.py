"""What a store claims to hold, as a plan, learned without importing or reading what it names."""

from dataclasses import dataclass
from typing import Any

from fieldmill import machine, storage
from fieldmill.building import covariances, simulations, variations
from fieldmill.config import loading
from fieldmill.config.facies_spec import PLURIGAUSSIAN
from fieldmill.config.record import fingerprint, fingerprint_of_recorded
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError, StoreError
from fieldmill.planning import certificate, memory, planner
from fieldmill.planning.job import Job, recipes_of
from fieldmill.planning.schedules.base import Schedule
from fieldmill.planning.schedules.whole import WholeRealizations
from fieldmill.store.state import ROOT, State, existing
from fieldmill.verification.checks import Skipped
from fieldmill_engine.assembly import simulation
from fieldmill_engine.methods import registry
from fieldmill_engine.numerics.memory_budget import Footprint

GIVE_CONFIG = "Give its config with --config (spec=)"

_MOST_BYTES = 2**31  # Larger fields are made again in slabs, where they can be.
_KEPT_KEYS = ("mean", "units", "trend", "marginal", "transform")


@dataclass(frozen=True)
class Subject:
    schedule: Schedule
    """With the store's own certificates and layout. Nothing was searched for or certified."""
    unknown: str = ""
    """If set, why the models are not known. The plan then has white noise in their place."""
    conditioned: tuple[str, ...] = ()
    """The fields with observations, and those that are tied to them."""
    obstacle: str | None = None
    """Why no realization can be made again where the checks run, if none can."""

    @property
    def job(self) -> Job:
        return self.schedule.job

    def varies(self, name: str) -> bool:
        """Whether no one covariance by lag is known to lie under a field."""
        spec = self.job.spec
        if not self.job.fields[name].varies:
            return False
        if self.unknown:
            return True
        names = covariances.group_of(spec, name)
        return bool(self.job.recipes[names].terms) or not variations.are_stationary(spec, names)

    def require_models(self) -> None:
        if self.unknown:
            raise Skipped(self.unknown)


def opened(store: storage.Location) -> State:
    """The store's state. Its root document has no checksum, so make sure that it can be used."""
    state = existing(store)
    try:
        shape = dict(
            zip(state.attrs["config"]["grid"]["shape"], state.layout.shape[1:], strict=True)
        )
        for name in state.arrays:
            state.array(name)
        for name in (*state.attrs["config"]["fields"], *state.attrs["certificates"]):
            record = state.attrs["certificates"][name]
            registry.method_of(certificate.recipe_of(record, shape))
            float(record["variance"] + record["covariance_error"])
        _stand_in(state)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise StoreError(
            f"{state.place / ROOT} is damaged ({type(error).__name__}: {error}). Restore it from a "
            "copy, or build the store again."
        ) from None
    return state


def config_is_intact(state: State) -> bool:
    return bool(fingerprint_of_recorded(state.attrs["config"]) == state.attrs["fingerprint"])


def matching(state: State, source: loading.Source) -> Spec:
    """A user's own config for the store, with the store's size and choice of statistics."""
    spec, held = loading.load(source), state.parsed(_stand_in(state))
    if fingerprint(spec) != state.attrs["fingerprint"]:
        state.require_match(spec, "Give the config that built it.")
    ensemble = spec.ensemble.model_copy(update={"size": state.layout.size})
    kept = {"statistics": held.statistics, "output": held.output} if held else {}
    return spec.model_copy(update={"ensemble": ensemble} | kept)


def of(state: State, given: Spec | None, room: int | None = None) -> Subject:
    """`room` is the memory of the process that checks, if that is not this one.

    Raises `Skipped` if not even the grid and the fields' means can be had.
    """
    if not config_is_intact(state):
        raise Skipped("the store's config has been altered")
    try:
        spec, unknown = given or state.spec(), ""
        if spec is None:
            spec = state.parsed(_stand_in(state))
            unknown = f"the store needs a user's code, or inputs that it has lost. {GIVE_CONFIG}"
    except ConfigError as error:
        raise Skipped(f"this fieldmill cannot read the store's config: {error}") from None
    if spec is None:
        raise Skipped(f"the store's inputs are damaged. {GIVE_CONFIG}")
    records = state.attrs["certificates"]
    certificates = {name: certificate.from_json(each) for name, each in records.items()}
    conditioned = tuple(name for name, each in records.items() if "kriging_error" in each)
    footprint = Footprint()
    for names, recipe in recipes_of(spec, records).items():
        chains = [simulations.chain(spec, name, certificates[name].variance) for name in names]
        footprint += simulation.footprint(chains, recipe)
    job = Job(_with_an_fft(spec), certificates, state.layout, footprint)
    limit = min(room or machine.available_memory(), _MOST_BYTES)
    fits = memory.process_bytes(spec, memory.realization_bytes(spec, footprint)) <= limit
    schedule = WholeRealizations(job) if unknown or fits else planner.fitted(job, limit)
    return Subject(schedule, unknown, conditioned, _obstacle(schedule, room))


def _obstacle(schedule: Schedule, room: int | None) -> str | None:
    if room is None or schedule.scratch_bytes:
        return schedule.obstacle_here()
    job = schedule.job
    fits = memory.realization_bytes(job.spec, job.footprint) <= room
    return None if fits else "one realization does not fit in the memory of the process that checks"


def _with_an_fft(spec: Spec) -> Spec:
    """Libraries agree to rounding, so a store is checked without the one that made it."""
    try:
        simulations.require_library(spec)
    except ConfigError:
        return spec.model_copy(update={"method": spec.method.model_copy(update={"fft": None})})
    return spec


def _stand_in(state: State) -> dict[str, Any]:
    recorded = state.attrs["config"]
    kept = {k: recorded[k] for k in ("grid", "ensemble", "output", "statistics") if k in recorded}
    kept["fields"] = {
        name: {"model": "white", "variance": state.attrs["certificates"][name]["variance"]}
        | {key: field[key] for key in _KEPT_KEYS if key in field}
        for name, field in recorded["fields"].items()
    }
    for name, field in recorded["fields"].items():
        if field["model"] == PLURIGAUSSIAN:
            kept["fields"][name] = {key: field[key] for key in field if key != "observations"}
    if "iec" in (tie := recorded.get("cross_spectrum", {})):  # It holds the mean and the scaling.
        kept["cross_spectrum"] = tie
        kept["fields"] |= {name: recorded["fields"][name] for name in tie["between"]}
    return kept
