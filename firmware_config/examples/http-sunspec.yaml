# An IP camera's snapshots, two SunSpec inverters behind one gateway, and the plant's broker over TLS.
version: 2
site: {name: example, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
plant: {dc_kw: 500, ac_limit_kw: 450, tilt_deg: 25, azimuth_deg: 180}
camera:
  http:
    url: http://192.0.2.10/axis-cgi/jpg/image.cgi
    username: viewer
    password: {file: camera.password}
meter:
  sunspec:
    host: 192.0.2.20
    device_ids: [1, 2]
mqtt:
  broker: mqtts://broker.example:8883
  username: sunahead
  password: {file: broker.password}
  tls: {ca_file: plant-ca.pem}
