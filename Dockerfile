# A shared gateway. See docs/guides/shared-gateway.md.
#
#   docker build -t idlecache .
#   docker run -p 9092:9092 -v idlecache:/var/cache/idlecache idlecache
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path infra --root /usr/local

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 /var/cache/idlecache
COPY --from=build /usr/local/bin/idlecache /usr/local/bin/
USER 65532:65532
# Not IDLECACHE_DIR, which would rule out --bucket.
ENV XDG_CACHE_HOME=/var/cache IDLECACHE_LISTEN=0.0.0.0:9092 IDLECACHE_REQUIRE_AUTH=true
VOLUME /var/cache/idlecache
EXPOSE 9092
ENTRYPOINT ["idlecache"]
CMD ["serve"]
