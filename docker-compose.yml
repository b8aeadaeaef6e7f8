# Mosquitto, five sites, the bridge, a simulated fleet and the dashboard. docs/containers.md explains it.
# To let real boards join, set GRIDHOP_HOST in .env to this machine's address on their network.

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

  watch: # touches a file in alive/ for each part that it hears, so that the health checks cost next to nothing
    <<: *service
    command: [gridhop, health, --watch, alive]
    depends_on:
      init:
        condition: service_completed_successfully

  broker:
    <<: *service
    command: [gridhop, broker, --mosquitto]
    ports:
      - "${GRIDHOP_HOST:-127.0.0.1}:8883:8883"
    healthcheck:
      <<: *check
      interval: 5s
      test: [CMD, sh, -c, "find alive/broker -mmin -0.5 | grep -q ."]
    depends_on:
      init:
        condition: service_completed_successfully

  depot:
    <<: *service
    command: [gridhop, serve, --site, depot]
    healthcheck:
      <<: *check
      test: [CMD, sh, -c, "find alive/site-depot -mmin -0.5 | grep -q ."]

  harbour:
    <<: *service
    command: [gridhop, serve, --site, harbour]
    healthcheck:
      <<: *check
      test: [CMD, sh, -c, "find alive/site-harbour -mmin -0.5 | grep -q ."]

  mall:
    <<: *service
    command: [gridhop, serve, --site, mall]
    healthcheck:
      <<: *check
      test: [CMD, sh, -c, "find alive/site-mall -mmin -0.5 | grep -q ."]

  office:
    <<: *service
    command: [gridhop, serve, --site, office]
    healthcheck:
      <<: *check
      test: [CMD, sh, -c, "find alive/site-office -mmin -0.5 | grep -q ."]

  station:
    <<: *service
    command: [gridhop, serve, --site, station]
    healthcheck:
      <<: *check
      test: [CMD, sh, -c, "find alive/site-station -mmin -0.5 | grep -q ."]

  bridge: # for the fleet's OCPP chargers
    <<: *service
    command: [gridhop, bridge]
    healthcheck:
      <<: *check
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/9000"]

  fleet:
    <<: *service
    command: [gridhop, fleet, --bridge-host, bridge]
    healthcheck:
      <<: *check
      test: [CMD, sh, -c, "find alive/fleet -mmin -0.5 | grep -q ."]

  dashboard:
    <<: *service
    command: [gridhop, dashboard, --host, 0.0.0.0, --port, "8080", --plaintext]
    ports:
      - "127.0.0.1:8080:8080"
    healthcheck:
      <<: *check
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/8080; printf 'GET /readyz HTTP/1.0\\r\\n\\r\\n' >&3; grep -q ' 200 ' <&3"]

volumes:
  state:
