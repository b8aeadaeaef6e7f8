# Mosquitto, five sites, the bridge, a simulated fleet and the dashboard. docs/dashboard.md explains it.
# To let real boards join, set GRIDHOP_HOST to this machine's address on their network.

x-service: &service
  build: .
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  environment:
    PYTHONUNBUFFERED: "1"
  volumes:
    - state:/state
  depends_on:
    broker:
      condition: service_healthy

x-check: &check
  interval: 15s
  timeout: 12s
  retries: 4
  start_period: 30s

services:
  init: # makes the configuration, the logins and the CA on the first start, and keeps them after that
    <<: *service
    command: [gridhop, init, --demo, --tls, broker, --tls, bridge, --tls, "${GRIDHOP_HOST:-127.0.0.1}"]
    restart: "no"
    depends_on: {}

  broker:
    <<: *service
    command: [gridhop, broker, --mosquitto]
    ports:
      - "${GRIDHOP_HOST:-127.0.0.1}:8883:8883"
    healthcheck:
      <<: *check
      interval: 5s
      test: [CMD, gridhop, health]
    depends_on:
      init:
        condition: service_completed_successfully

  depot:
    <<: *service
    command: [gridhop, serve, --site, depot]
    healthcheck:
      <<: *check
      test: [CMD, gridhop, health, --site, depot]

  harbour:
    <<: *service
    command: [gridhop, serve, --site, harbour]
    healthcheck:
      <<: *check
      test: [CMD, gridhop, health, --site, harbour]

  mall:
    <<: *service
    command: [gridhop, serve, --site, mall]
    healthcheck:
      <<: *check
      test: [CMD, gridhop, health, --site, mall]

  office:
    <<: *service
    command: [gridhop, serve, --site, office]
    healthcheck:
      <<: *check
      test: [CMD, gridhop, health, --site, office]

  station:
    <<: *service
    command: [gridhop, serve, --site, station]
    healthcheck:
      <<: *check
      test: [CMD, gridhop, health, --site, station]

  bridge: # for the fleet's OCPP chargers
    <<: *service
    command: [gridhop, bridge]
    healthcheck:
      <<: *check
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 9000))"]

  fleet:
    <<: *service
    command: [gridhop, fleet, --bridge-host, bridge]
    healthcheck:
      <<: *check
      test: [CMD, gridhop, health, --device, sim-160] # the last to be used, so it is seldom on the road

  dashboard:
    <<: *service
    command: [gridhop, dashboard, --host, 0.0.0.0, --port, "8080", --plaintext]
    ports:
      - "127.0.0.1:8080:8080"
    healthcheck:
      <<: *check
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/readyz')"]

volumes:
  state:
