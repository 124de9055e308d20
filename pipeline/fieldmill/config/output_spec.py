"""The config's table for where and how an ensemble is stored."""

from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from fieldmill.config.schema import Count, Problem, Table, grid_axes, refuse_unknown


class OutputSpec(Table):
    store: Annotated[str, Field(min_length=1)] | None = None
    dtype: Literal["float32", "float64", "complex64", "complex128"] = "float32"
    chunks: dict[str, Count] = {}
    shards: Annotated[dict[str, Count], Field(min_length=1)] | None = None
    compression: Literal["none", "zstd", "blosc"] | None = None

    @field_validator("chunks", "shards")
    @classmethod
    def _by_dimension(cls, lengths: dict[str, int] | None, info: ValidationInfo) -> object:
        refuse_unknown(lengths or {}, ("realization", *grid_axes(info, "dims")), "axis")
        return lengths

    @model_validator(mode="after")
    def _whole_chunks_in_a_shard(self) -> Self:
        for dim, length in (self.shards or {}).items():
            if length % (chunk := self.chunks.get(dim, 1)):
                fix = f"must be a multiple of output.chunks.{dim} = {chunk}"
                raise Problem(("shards", dim), f"{fix}, such as {-(-length // chunk) * chunk}")
        return self
