# Build from the project's root: docker build -f deploy/Dockerfile -t pgstow .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=unknown
RUN deploy/build "$VERSION" /image/usr/bin/pgstow \
 && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
 && echo 'pgstow:x:65532:65532::/var/lib/pgstow:/sbin/nologin' > /image/etc/passwd \
 && mkdir -p /image/etc/pgstow /data \
 && mkdir -m 1777 /image/tmp

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /data /var/lib/pgstow
USER 65532:65532
# Commands look for pgstow.yaml here.
WORKDIR /etc/pgstow
VOLUME /var/lib/pgstow
EXPOSE 8080 8300
ENTRYPOINT ["/usr/bin/pgstow"]
CMD ["run"]
