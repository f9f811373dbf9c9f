# A Jetson fed by a camera head. camera.password is a copy of the head's /etc/sunahead/head.password.
version: 2
site: {name: example, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
plant: {dc_kw: 500, tilt_deg: 25, azimuth_deg: 180}
camera:
  http:
    url: http://192.0.2.10:8643/snapshot.jpg
    username: sunahead
    password: {file: camera.password}
meter:
  sunspec: {host: 192.0.2.20}
