# A camera on the Jetson's own port, and a meter that publishes JSON.
version: 2
site: {name: example, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
plant: {dc_kw: 500, tilt_deg: 25, azimuth_deg: 180}
camera:
  argus:
    exposures_us: [50, 200, 800, 3200]
meter:
  mqtt:
    topic: plant/meter
    json_path: ac.power
    curtailed_topic: plant/curtailed
  unit: W
mqtt:
  broker: mqtt://broker.example
