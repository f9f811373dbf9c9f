# An IP camera's stream, and a plant controller with its power and its set point in plain registers.
version: 2
site: {name: example, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
plant:
  dc_kw: 12000
  ac_limit_kw: 10000
  tracker: {max_angle_deg: 55}
camera:
  rtsp:
    url: rtsp://192.0.2.10/Streaming/Channels/101
    username: viewer
    password: {file: camera.password}
meter:
  modbus:
    host: 192.0.2.20
    address: 100
    table: input
    type: int32
    curtailed: {address: 110, type: uint16, below: 100} # the set point, in per cent
  unit: kW
