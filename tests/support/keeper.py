"""A device reduced to its ModelKeeper, with skies and readings made by hand."""

import yaml

from sunahead.config.loading import load_site
from sunahead.delivery.install import install
from sunahead.delivery.keeper import ModelKeeper
from sunahead.delivery.store import Store
from sunahead.observations import Reading
from sunahead.simulator.site import demo_site
from support.bundles import TRUSTED, saved, tiny_bundle
from support.forecasting import minute, noise_sky


def write_site(folder, broker=None, name="demo", **updates):
    """Write a site file that trusts the test key and starts with the model base-1."""
    site = demo_site().model_dump(mode="json", exclude_unset=True)
    site["site"]["name"] = name
    site["camera"] = {"folder": {"path": "frames"}}
    site |= {
        "meter": {"csv": {"path": "power.csv"}, "unit": "kW"},
        "forecast": {"model": saved(folder, tiny_bundle(name="base")).name, "horizons_min": [1, 5]},
        "device": {"state_dir": "state", "issue_delay_s": 0},
        "page": {"enabled": False},
        "mqtt": {"broker": broker and broker.url},
        "updates": {"trusted_keys": list(TRUSTED)} | updates,
    }
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder / "site.yaml"


class Device:
    def __init__(self, folder, broker=None, **settings):
        self.folder, self.site_file = folder, write_site(folder, broker, **settings)
        self.site = load_site(self.site_file)
        self.store, self._mqtt, self._minute = Store(self.site.device.state_dir), broker and self.site.mqtt, 0
        self.start()

    def start(self):
        self.keeper = ModelKeeper(self.site, self._mqtt)

    def restart(self):
        self.keeper.close()
        self.start()

    def install(self, bundle, **options):
        install(saved(self.folder, bundle), self.site, **options)
        self.keeper.attend()

    def forecast(self, count=1, camera=True):
        """Run cycles with nearly steady power, and return the last forecast."""
        for time in map(minute, range(self._minute, self._minute + count)):
            plant = self.keeper.forecaster.plant
            for forecaster in self.keeper.forecasters:
                forecaster.add_reading(Reading(time, 0.6 * plant.rating * (1 + time.minute / 1000)))
                if camera:
                    forecaster.add_sky(noise_sky(time))
            forecast = self.keeper.forecaster.forecast(time)
            self.keeper.review(forecast)
        self._minute += count
        return forecast

    @property
    def latest(self):
        return self.keeper.status()["latest"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.keeper.close()
