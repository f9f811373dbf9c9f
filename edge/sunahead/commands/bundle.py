"""`sunahead bundle`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError

command = Typer(help="Inspect, sign, verify, install and roll back model bundles.", no_args_is_help=True)
BundlePath = Annotated[Path, Argument(metavar="BUNDLE", help="A file written by `sunahead export`.")]
SiteFile = Annotated[Path, Option("--site", metavar="FILE", help="This device's site file.")]


@command.command()
def keygen(
    name: Annotated[Path, Argument(metavar="NAME", help="Writes NAME.key and NAME.pub.")] = Path("sunahead"),
) -> None:
    """Make an Ed25519 key pair. With SUNAHEAD_KEY_PASSPHRASE set, the private key is encrypted."""
    from sunahead.bundles.signature import write_key_pair

    stem = name / "sunahead" if name.is_dir() else str(name).removesuffix(".key").removesuffix(".pub")
    line = write_key_pair(Path(f"{stem}.key"), Path(f"{stem}.pub"))
    print(f"Wrote {stem}.key, which signs bundles and must stay secret, and {stem}.pub.")
    print(f"Add to each device's site file:\n\nupdates:\n  trusted_keys:\n    - {line}")


@command.command()
def sign(
    path: BundlePath,
    key: Annotated[Path, Option(metavar="FILE", help="The private key from `keygen`.")],
    version: Annotated[
        int | None,
        Option(min=1, max=2**53 - 1, help="Set the version. A device takes only one above all it has taken."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write here, leaving BUNDLE as it is.")] = None,
    trial: Annotated[
        bool, Option("--trial", help="Require a trial in the shadow, which no push can then skip.")
    ] = False,
) -> None:
    """Sign a bundle, replacing any earlier signature."""
    from sunahead.bundles.bundle import read_bundle, write_bundle
    from sunahead.bundles.signature import fingerprint, public_line, read_private_key

    private, bundle = read_private_key(key), read_bundle(path)
    check_output(out or path, [key])
    changes = {"version": version or bundle.manifest.version, "trial": trial}
    bundle = replace(bundle, manifest=bundle.manifest.model_copy(update=changes))
    write_bundle(bundle, out or path, private)
    signer = fingerprint(public_line(private.public_key()))
    print(f"Signed {bundle.manifest.label} in {out or path} with {signer}.")
    if bundle.engines:
        print(
            f"The signature also vouches for {len(bundle.engines)} prebuilt engines, which are native code."
        )


@command.command()
def verify(
    path: BundlePath,
    key: Annotated[
        list[str] | None, Option(metavar="FILE", help="A public key to trust; may be repeated.")
    ] = None,
    site: Annotated[Path | None, Option(metavar="FILE", help="Trust the keys in this site file.")] = None,
) -> None:
    """Check that a trusted key signed a bundle and that nothing in it has changed since."""
    from sunahead.bundles.bundle import read_bundle
    from sunahead.bundles.signature import fingerprint, resolve_public_key
    from sunahead.config.loading import load_site

    trusted = list(load_site(site).updates.trusted_keys if site else ())
    for given in key or ():
        try:
            trusted.append(resolve_public_key(given))
        except ValueError as error:
            raise SunaheadError(f"Cannot use --key: {error}.") from None
    if not trusted:
        raise SunaheadError("Say whom to trust: --key NAME.pub, or --site with updates.trusted_keys in it.")
    bundle = read_bundle(path, trusted)
    print(
        f"{bundle.manifest.label} is intact and signed by the trusted key {fingerprint(str(bundle.signer))}."
    )


@command.command()
def inspect(
    path: Annotated[
        Path | None, Argument(metavar="[BUNDLE]", help="Default: the site's model, or the shipped one.")
    ] = None,
    site: Annotated[
        Path | None, Option(metavar="FILE", help="Show what is installed on this device.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print everything, as JSON.")] = False,
    full: Annotated[
        bool, Option("--full", help="Add the sampler's settings and the whole record of training.")
    ] = False,
) -> None:
    """Show what a bundle holds, who signed it and how it was trained."""
    import yaml

    from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
    from sunahead.bundles.signature import fingerprint
    from sunahead.config.loading import load_site
    from sunahead.delivery.store import Store, current_bundle

    device = load_site(site) if site else None
    bundle = current_bundle(device) if device and not path else read_bundle(path or DEFAULT_BUNDLE)
    manifest = bundle.manifest.model_dump(mode="json")
    facts = {
        "model": bundle.manifest.label,
        **{name: manifest[name] for name in ("name", "version", "format", "precision", "trial")},
        "signed_by": bundle.signer and fingerprint(bundle.signer),
        "fallbacks": list(bundle.fallbacks),
        "graph_bytes": {name: len(graph) for name, graph in bundle.graphs.items()},
        "reference_runs": len(bundle.references),
        "prebuilt_engines": len(bundle.engines),
        "calibrated_modes": list(manifest["calibration"]),
        "sampling": manifest["sampling"],
        "training": manifest["training"],
    }
    if device:
        state = Store(device.device.state_dir).read()
        slots = {"current": state.current, "previous": state.previous, "on_trial": state.candidate}
        facts["installed"] = {name: slot and slot.label for name, slot in slots.items()} | {
            "highest_version": state.highest_version,
            "latest": state.outcome and state.outcome.model_dump(exclude={"sha256"}, exclude_none=True),
        }
    if not (as_json or full):
        facts |= _in_brief(facts)
    # Both escape control characters, which a bundle could otherwise send to the terminal.
    print(json.dumps(facts, indent=2) if as_json else yaml.safe_dump(facts, sort_keys=False).rstrip())


def _in_brief(facts: dict[str, Any]) -> dict[str, Any]:
    """Return short forms of the long facts. Anything may stand in a bundle's record of training."""
    record = facts["training"]
    training = {key: record[key] for key in ("preset", "steps") if isinstance(record.get(key), str | int)}
    for key in ("training_days", "validation_days"):
        if isinstance(record.get(key), list):
            training[key] = len(record[key])
    return {
        "graph_bytes": sum(facts["graph_bytes"].values()),
        "calibrated_modes": ", ".join(facts["calibrated_modes"]),
        "sampling": "{sampler} on {inputs}, up to minute {reach_min}".format(**facts["sampling"]),
        "training": training | {"fine_tuned": bool(record.get("start"))},
    }


@command.command()
def install(
    path: BundlePath,
    site: SiteFile,
    trial: Annotated[
        bool, Option("--trial", help="Run it in the shadow first; promote it only if it is no worse.")
    ] = False,
    force: Annotated[
        bool, Option("--force", help="Accept it without a trusted signature or a higher version.")
    ] = False,
) -> None:
    """Check a bundle and make it this device's model. A running service switches between two forecasts."""
    from sunahead.config.loading import load_site
    from sunahead.delivery import install as installing
    from sunahead.delivery.store import require_owner

    device = load_site(site)
    require_owner(device.device.state_dir)
    state = installing.install(
        path, device, trial=trial, force=force, progress=lambda _, doing: print(f"{doing} ...", flush=True)
    )
    if state.candidate:
        print(f"{state.candidate.label} is on trial for {device.updates.trial_forecasts} daytime forecasts.")
    elif state.current:
        print(f"Installed {state.current.label}. `sunahead bundle rollback` undoes this.")


@command.command()
def rollback(site: SiteFile) -> None:
    """End a trial or, if there is none, return to the previous model."""
    from sunahead.config.loading import load_site
    from sunahead.delivery.store import Store, require_owner

    device = load_site(site)
    require_owner(device.device.state_dir)
    state = Store(device.device.state_dir).roll_back()
    now = state.current.label if state.current else device.forecast.model or "the default model"
    print(f"Withdrew {state.outcome and state.outcome.label}. The device goes on with {now}.")
