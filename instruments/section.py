"""The base of every table of the bench file."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


class Section(BaseModel):
    """Frozen, with no unknown keys. A field's docstring is its comment in `labapp init`."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _as_people_type_it(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and kind is not bool:
            raise ValueError("true or false makes no sense here")
        if isinstance(value, str) and get_origin(kind) is Literal:
            choices = {str(choice): choice for choice in get_args(kind)}
            return choices.get(value.strip().lower(), value)
        return value
