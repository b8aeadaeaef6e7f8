# One real site: its broker, sites, bridge and dashboard, as `gridhop run` starts them. docs/containers.md explains it.
# Its settings are in .env, which starts as a copy of .env.example.

x-service: &service
  build: .
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    PYTHONUNBUFFERED: "1"
  volumes:
    - site:/state

services:
  init: # renews the certificate; the configuration, the logins and the CA stay
    <<: *service
    command: [gridhop, init, --keep, --tls, "${GRIDHOP_HOST:?copy .env.example to .env and set it there}"]

  gridhop:
    <<: *service
    command: [gridhop, run, --mosquitto, --host, 0.0.0.0, --port, "8080"]
    restart: unless-stopped
    stop_grace_period: 30s
    ports:
      - "${GRIDHOP_HOST}:8080:8080"
      - "${GRIDHOP_HOST}:8883:8883"
      - "${GRIDHOP_HOST}:9000:9000"
    healthcheck:
      interval: 30s
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/8080"]
    depends_on:
      init:
        condition: service_completed_successfully

volumes:
  site:
