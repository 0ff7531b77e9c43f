# From the repository's root:  docker build -f deploy/compose/Dockerfile -t meterd .
FROM rust:1.95.0-bookworm AS build
WORKDIR /src
COPY . .
RUN deploy/package "$(dpkg --print-architecture)"

FROM debian:12.11-slim
COPY --from=build /src/dist/*.deb /tmp/
# A fixed id, so that a volume's files keep their owner from one image to the next.
RUN useradd --system --uid 950 --user-group --home-dir /var/lib/meterd meterd \
    && apt-get update \
    && apt-get install -y --no-install-recommends /tmp/*.deb ca-certificates curl \
    && rm -rf /tmp/*.deb /var/lib/apt/lists/*
USER meterd
VOLUME /var/lib/meterd
ENTRYPOINT ["meterd", "--config", "/etc/meterd/collector.toml"]
CMD ["run"]
