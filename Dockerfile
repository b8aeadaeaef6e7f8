# One image for every service of docker-compose.yml.
FROM python:3.12-slim-bookworm

RUN apt-get update \
    && apt-get install --yes --no-install-recommends "mosquitto=2.0.*" \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home gridhop \
    && install --directory --owner gridhop --mode 700 /state

WORKDIR /app
COPY pyproject.toml constraints.txt README.md ./
COPY aggregator_service aggregator_service
COPY broker broker
COPY device_bridges device_bridges
COPY device_firmware device_firmware
COPY gridhop gridhop
COPY sim_devices sim_devices
COPY site_portal site_portal
COPY site_studies site_studies
RUN pip install --no-cache-dir --constraint constraints.txt ".[bridge,dashboard,modbus,tls]"

USER 10001
WORKDIR /state
CMD ["gridhop", "--help"]
