# A sky imager that uploads its pictures, and a topic that carries a bare number in kW.
version: 2
site: {name: example, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
plant: {dc_kw: 500, tilt_deg: 25, azimuth_deg: 180}
camera:
  folder:
    path: /srv/sky
meter:
  mqtt: {topic: plant/power}
mqtt:
  broker: mqtt://broker.example
