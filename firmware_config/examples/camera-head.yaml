# A Raspberry Pi that only offers its camera. jetson-with-head.yaml is the other end.
version: 2
site: {name: example, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
camera:
  picamera2: {}
