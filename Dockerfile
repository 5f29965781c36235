# The runtime image needs glibc, no older than the build image's, and libgcc. It needs no shell.
ARG BUILD_IMAGE=rust:1.95-slim-trixie
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian13

FROM ${BUILD_IMAGE} AS build
RUN command -v setcap || { apt-get update && apt-get install -y --no-install-recommends libcap2-bin; }
ARG PROFILE=release
WORKDIR /build

# The dependencies get a layer of their own, which a change to the source leaves valid. Cargo wants
# a file for each target that the manifest names.
COPY Cargo.toml Cargo.lock ./
RUN mkdir src benches \
    && touch src/lib.rs $(sed -n '/^\[\[bench\]\]/{n;s|name = "\(.*\)"|benches/\1.rs|p;}' Cargo.toml) \
    && cargo build --locked --profile "$PROFILE"

COPY config config
COPY src src
# Copied files keep their times, which are older than the empty library's build.
RUN touch src/lib.rs \
    && cargo install --locked --offline --profile "$PROFILE" --path . --root /out \
    && strip /out/bin/longhaul \
    && mkdir /out/state \
    && setcap cap_net_admin,cap_bpf=p /out/bin/longhaul

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="Longhaul" \
      org.opencontainers.image.description="A transparent TCP accelerator for WAN gateways" \
      org.opencontainers.image.licenses="MIT"
# Docker gives a user other than root no capability but through the program's file.
COPY --from=build /out/bin/ /usr/local/bin/
# A volume that is mounted here for state.directory takes on this owner.
COPY --from=build --chown=65532:65532 /out/state/ /run/longhaul/
COPY LICENSE /usr/share/doc/longhaul/
USER 65532:65532
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["/usr/local/bin/longhaul", "health"]
ENTRYPOINT ["/usr/local/bin/longhaul"]
CMD ["run"]
