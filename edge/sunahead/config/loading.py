"""Reading a site file."""

from pathlib import Path

import yaml

from sunahead.config.site import Site


def load_site(path: Path | str) -> Site:
    """Read and check a site file."""
    path = Path(path)
    return Site.model_validate(yaml.safe_load(path.read_bytes()), context={"folder": path.resolve().parent})
