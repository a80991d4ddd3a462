# Build from the root of the repository:
#
#   docker build -f examples/deploy/Dockerfile -t mulligan .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /out/mulligan ./cmd/mulligan
RUN mkdir -m 1777 /out/tmp

# The program is static, so the image needs little else. The public authorities are for a collector of telemetry.
FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /
USER 65532:65532
ENTRYPOINT ["/mulligan"]
