# From the root of the repository:  docker build -f deploy/Dockerfile -t coopcache .
FROM docker.io/library/golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /out/coopcache ./cmd/coopcache && mkdir /out/cache

FROM scratch
# For https origins.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/coopcache /coopcache
COPY --from=build --chown=65532:65532 /out/cache /var/cache/coopcache
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/coopcache"]
CMD ["serve", "-config", "/etc/coopcache/edge.yaml", "-listen", ":8080"]
