"""The config's table for the turbulent wind of IEC 61400-1."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from fieldmill.config.schema import Number, Problem, Table

_Positive = Annotated[Number, Field(gt=1e-9, le=1e9)]


class IecCoherenceSpec(Table):
    decrement: _Positive = 12.0
    length: _Positive | None = None


class IecSpec(Table):
    speed: _Positive
    hub_height: _Positive
    turbulence_class: Literal["A+", "A", "B", "C"] | None = None
    intensity: _Positive | None = None
    turbulence_model: Literal["normal", "extreme"] = "normal"
    turbine_class: Literal["I", "II", "III"] | None = None
    shear: Annotated[Number, Field(ge=-2, le=2)] | None = None
    roughness: _Positive | None = None
    u_coherence: IecCoherenceSpec | None = None
    v_coherence: IecCoherenceSpec | None = None
    w_coherence: IecCoherenceSpec | None = None
    scale: Literal["hub", "each"] | None = None

    @field_validator("intensity")
    @classmethod
    def _no_percentage(cls, intensity: float | None) -> float | None:
        if intensity and intensity >= 1:
            raise ValueError(f"is a fraction. For {intensity:g}%, write {intensity / 100:g}")
        return intensity

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        extreme = self.turbulence_model == "extreme"
        if (self.turbulence_class is None) == (self.intensity is None):
            raise Problem("turbulence_class", "give either this or an `intensity`")
        if extreme and self.intensity:
            raise Problem("intensity", "the extreme model sets it. Give a `turbulence_class`")
        if extreme and not self.turbine_class:
            raise Problem("turbine_class", 'the extreme model needs it. Give "I", "II" or "III"')
        if self.shear is not None and self.roughness:
            fix = "gives a logarithmic profile, and `shear` a power law. Remove one"
            raise Problem("roughness", fix)
        return self
