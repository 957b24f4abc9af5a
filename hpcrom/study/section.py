"""What all tables of a study file share."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True
    )

    def _one_of(self, *keys: str) -> None:
        if sum(getattr(self, key) not in (None, False) for key in keys) != 1:
            raise ValueError(f"give exactly one of: {', '.join(keys)}")
