"""What a store claims to hold, as a plan, learned without importing or reading what it names."""

import math
from dataclasses import dataclass, fields
from typing import Any

from fieldmill import machine, storage
from fieldmill.config import loading
from fieldmill.config.record import fingerprint, fingerprint_of_recorded
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError, StoreError
from fieldmill.planning import certificate, memory, plans
from fieldmill.planning.certificate import Certificate
from fieldmill.planning.plans import Plan
from fieldmill.realizing import realization
from fieldmill.store.state import ROOT, State, existing
from fieldmill.verification.checks import Skipped

GIVE_CONFIG = "Give its config with --config (spec=)"

_MOST_BYTES = 2**31  # Larger fields are made again in slabs, where they can be.
_KEPT_KEYS = ("mean", "units", "trend", "marginal", "transform")


@dataclass(frozen=True)
class Subject:
    plan: Plan
    """With the store's own certificates and layout. Nothing was searched for or certified."""
    unknown: str = ""
    """If set, why the models are not known. The plan then has white noise in their place."""
    conditioned: tuple[str, ...] = ()
    """The fields with observations."""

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
            certificate.recipe_of(record, shape)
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


def of(state: State, given: Spec | None) -> Subject:
    """Raises `Skipped` if not even the grid and the fields' means can be had."""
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
    certificates = {name: _certificate(each) for name, each in state.attrs["certificates"].items()}
    recorded = state.attrs["config"]["fields"]
    conditioned = tuple(name for name in recorded if "observations" in recorded[name])
    recipes = plans.recipes_of(spec, state.attrs["certificates"])
    footprint = memory.together(memory.footprint(spec, *each) for each in recipes.items())
    plan = Plan(_with_an_fft(spec), certificates, state.layout, footprint)
    limit = min(machine.available_memory(), _MOST_BYTES)
    if (
        not unknown
        and memory.process_bytes(spec, memory.realization_bytes(spec, footprint)) > limit
    ):
        plan = plans.fitted(plan, limit)
    return Subject(plan, unknown, conditioned)


def _with_an_fft(spec: Spec) -> Spec:
    """Libraries agree to rounding, so a store is checked without the one that made it."""
    try:
        realization.library(spec)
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
    return kept


def _certificate(record: dict[str, Any]) -> Certificate:
    members: dict[str, Any] = {each.name: record.get(each.name) for each in fields(Certificate)}
    members |= {key: math.inf for key in members if members[key] == "inf"}
    return Certificate(**members)
