# From the top of the source tree: docker build -f deploy/docker/Dockerfile -t tlsfarm .

# `make test-image` names another base, made without a registry.
ARG BASE=debian:12-slim

FROM $BASE AS build
WORKDIR /source
COPY scripts/packages scripts/packages.txt scripts/
RUN scripts/packages install build http3 deb
COPY . .
RUN make deb

FROM $BASE
COPY --from=build /source/build/tlsfarm_*.deb /tmp/
# The user has a fixed number, so that volumes and Kubernetes can name it.
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin tlsfarm \
    && apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates /tmp/tlsfarm_*.deb \
    && if [ "$(dpkg --print-architecture)" = amd64 ]; then \
        apt-get install -y --no-install-recommends libipsec-mb1; fi \
    && rm -rf /var/lib/apt/lists/* /tmp/tlsfarm_*.deb \
    && install -d -o tlsfarm -g tlsfarm /var/lib/tlsfarm /var/cache/tlsfarm
USER 10001:10001
EXPOSE 8443 8443/udp 9400 7400 7400/udp
ENTRYPOINT ["tlsfarm"]
CMD ["--help"]
