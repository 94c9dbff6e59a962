# From the top of the repository: docker build -f deploy/Dockerfile -t feedmesh .
FROM rust:1-bookworm AS build
COPY . /src
RUN cargo install --locked --path /src --root /out

FROM debian:bookworm-slim
COPY --from=build /out/bin/feedmesh /usr/local/bin/
RUN useradd --system feedmesh && install -d -o feedmesh -m 700 /var/lib/feedmesh
USER feedmesh
ENV FEEDMESH_HOME=/var/lib/feedmesh
VOLUME /var/lib/feedmesh
# TCP is for a relay.
EXPOSE 7733/udp 7733/tcp
HEALTHCHECK CMD feedmesh status --json | grep -q '"running":true'
ENTRYPOINT ["feedmesh"]
CMD ["daemon"]
