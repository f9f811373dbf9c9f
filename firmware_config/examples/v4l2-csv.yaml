# A USB camera, and a pyranometer whose logger writes a file a day. With no plant, irradiance is forecast.
version: 2
site: {name: example, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
camera:
  v4l2:
    device: /dev/video0
meter:
  csv:
    path: /srv/logger/GHI*.csv
    power_column: GHI
  unit: W/m2
