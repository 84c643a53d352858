FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# Linked statically, so that the image needs no C library.
RUN cargo rustc --locked --release --package mcpgate --bin mcpgate -- -C target-feature=+crt-static \
    && mkdir /out \
    && cp target/release/mcpgate /etc/ssl/certs/ca-certificates.crt /out/

FROM scratch
COPY --from=build /out/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/mcpgate /mcpgate
USER 65532:65532
ENTRYPOINT ["/mcpgate"]
