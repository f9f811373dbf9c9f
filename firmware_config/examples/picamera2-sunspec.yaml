# A Raspberry Pi as the whole device, with a SunSpec meter that counts export as negative.
version: 2
site: {name: example, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
plant: {dc_kw: 30, tilt_deg: 20, azimuth_deg: 195}
camera:
  picamera2:
    exposures_us: [120, 480, 1920, 7680]
meter:
  sunspec: {host: 192.0.2.20, model: 203}
  scale: -1
