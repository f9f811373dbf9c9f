"""What every section of the site file shares."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo

from sunahead.home import expand_home


class Section(BaseModel):
    """A field's docstring is its entry in the generated reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def _beside_site_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / expand_home(path)


SitePath = Annotated[Path, AfterValidator(_beside_site_file)]
"""A path that, if relative, starts at the site file's folder."""
